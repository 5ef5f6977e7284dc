"""`palmap adapt`: studies how few labels carry a model to a new region."""

from palmap.methods.active_learning.pipeline import adapt_model
from palmap.methods.active_learning.settings import ActiveLearningSettings
from palmap.methods.active_learning.study import check_settings


def check(settings: ActiveLearningSettings) -> None:
    """Refuse a bad value of a sweep before its first job."""
    check_settings(settings)


def run(settings: ActiveLearningSettings) -> None:
    """Write the learning curves, and log where each strategy starts and ends."""
    adapt_model(settings).announce()
