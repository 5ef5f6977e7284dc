"""`palmap train`: train a model on imagery with labels, or on a series table."""

from palmap.methods.landcover.pipeline import train
from palmap.methods.landcover.settings import LandCoverSettings

# This also brings Lightning, which loads seconds faster while the CLI imports a command.
from palmap.methods.landcover.training.run import check

__all__ = ["check", "run"]  # a sweep calls `check` before its first job


def run(settings: LandCoverSettings) -> float | None:
    """Train, and return the objective for a sweeper; None in torchrun's assisting processes."""
    result = train(settings)
    if result is None:
        return None
    result.announce()
    return result.objective
