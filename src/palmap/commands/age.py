"""`palmap age`: dates planted stands from the rise of their yearly NDVI."""

from palmap.methods.age.pipeline import estimate_stand_age
from palmap.methods.age.settings import AgeSettings


def run(settings: AgeSettings) -> None:
    """Write each stand's planting year and age, for imagery or for a table of series."""
    result = estimate_stand_age(settings)
    result.announce()
