"""`palmap train`."""

from palmap.methods.landcover.settings import LandCoverSettings
from palmap.methods.landcover.training.run import check, train

__all__ = ["check", "run"]


def run(settings: LandCoverSettings) -> float | None:
    result = train(settings)
    if result is None:
        return None
    result.announce()
    return result.objective
