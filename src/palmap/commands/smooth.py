"""`palmap smooth`."""

from palmap.methods.landcover.settings import LandCoverSettings
from palmap.methods.landcover.smoothing import smooth


def run(settings: LandCoverSettings) -> None:
    result = smooth(settings)
    result.announce()
