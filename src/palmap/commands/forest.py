"""`palmap forest`: maps forest extent, loss and gain year by year."""

from palmap.methods.forest_change.pipeline import monitor_forest
from palmap.methods.forest_change.settings import ForestChangeSettings


def run(settings: ForestChangeSettings) -> None:
    """Write the rasters and the areas of forest change, from imagery or from probabilities."""
    result = monitor_forest(settings)
    result.announce()
