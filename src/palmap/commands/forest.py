"""`palmap forest`."""

from palmap.methods.forest_change.pipeline import monitor_forest
from palmap.methods.forest_change.settings import ForestChangeSettings


def run(settings: ForestChangeSettings) -> None:
    result = monitor_forest(settings)
    result.announce()
