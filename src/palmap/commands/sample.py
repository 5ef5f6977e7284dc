"""`palmap sample`."""

from palmap.methods.accuracy.sampling.steps import draw_sample
from palmap.methods.accuracy.settings import AccuracySettings


def run(settings: AccuracySettings) -> None:
    result = draw_sample(settings)
    result.announce()
