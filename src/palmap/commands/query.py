"""`palmap query`: learns from the last labels, and chooses the next points to label."""

from palmap.methods.active_learning.pipeline import query_labels
from palmap.methods.active_learning.settings import ActiveLearningSettings


def run(settings: ActiveLearningSettings) -> None:
    """Run one round of the field loop."""
    query_labels(settings).announce()
