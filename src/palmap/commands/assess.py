"""`palmap assess`."""

from palmap.methods.accuracy.pipeline import assess_sample
from palmap.methods.accuracy.settings import AccuracySettings


def run(settings: AccuracySettings) -> None:
    result = assess_sample(settings)
    result.announce()
