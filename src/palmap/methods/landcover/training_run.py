"""The two functions of training that the demos call."""

from palmap.methods.landcover import pipeline
from palmap.methods.landcover.settings import LandCoverSettings
from palmap.methods.landcover.training.run import check

__all__ = ["check", "train"]


def train(settings: LandCoverSettings) -> None:
    """Train a model, and log its held-out scores."""
    if result := pipeline.train(settings):
        result.log_summary()
