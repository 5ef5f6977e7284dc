"""`palmap predict`: map imagery year by year with a trained model, or classify a series table."""

from palmap.methods.landcover.pipeline import predict
from palmap.methods.landcover.settings import LandCoverSettings


def run(settings: LandCoverSettings) -> None:
    """Predict, and say where the results are."""
    result = predict(settings)
    result.announce()
