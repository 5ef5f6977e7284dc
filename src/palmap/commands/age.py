"""`palmap age`."""

from palmap.methods.age.pipeline import estimate_stand_age
from palmap.methods.age.settings import AgeSettings


def run(settings: AgeSettings) -> None:
    result = estimate_stand_age(settings)
    result.announce()
