"""`palmap query`."""

from palmap.methods.active_learning.field_loop.rounds import query_labels
from palmap.methods.active_learning.settings import ActiveLearningSettings


def run(settings: ActiveLearningSettings) -> None:
    result = query_labels(settings)
    result.announce()
