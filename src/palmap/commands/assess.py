"""`palmap assess`: estimates accuracy and area, with intervals, from a labelled sample."""

from palmap.methods.accuracy.pipeline import assess_sample
from palmap.methods.accuracy.settings import AccuracySettings


def run(settings: AccuracySettings) -> None:
    """Assess the sample, and print the overall accuracy and the areas."""
    result = assess_sample(settings)
    result.announce()
