"""`palmap predict`."""

from palmap.methods.landcover.pipeline import predict
from palmap.methods.landcover.settings import LandCoverSettings


def run(settings: LandCoverSettings) -> None:
    result = predict(settings)
    result.announce()
