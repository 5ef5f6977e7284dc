"""`palmap sample`: draws a probability sample of a map, to be labelled and then assessed."""

from palmap.methods.accuracy.pipeline import draw_sample
from palmap.methods.accuracy.settings import AccuracySettings


def run(settings: AccuracySettings) -> None:
    """Draw the sample, and say how many units each stratum got."""
    result = draw_sample(settings)
    result.announce()
