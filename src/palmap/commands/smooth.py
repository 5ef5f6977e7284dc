"""`palmap smooth`: apply PALM's HMM and sieve to yearly class maps from any source."""

# This brings Lightning, which loads seconds faster while the CLI imports a command.
import palmap.methods.landcover.smoothing  # noqa: F401
from palmap.methods.landcover.pipeline import smooth
from palmap.methods.landcover.settings import LandCoverSettings


def run(settings: LandCoverSettings) -> None:
    """Smooth the maps, and say where the results are."""
    result = smooth(settings)
    result.announce()
