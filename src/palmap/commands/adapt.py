"""`palmap adapt`."""

from palmap.methods.active_learning.pipeline import adapt_model, check
from palmap.methods.active_learning.settings import ActiveLearningSettings

__all__ = ["check", "run"]


def run(settings: ActiveLearningSettings) -> None:
    result = adapt_model(settings)
    result.announce()
