"""`palmap prepare`: register, correct and mask raw scenes, and make a mosaic of each year."""

from palmap.methods.prepare.pipeline import prepare_scenes
from palmap.methods.prepare.settings import PrepareSettings


def run(settings: PrepareSettings) -> None:
    """Prepare the scenes of `data.path`, and say how many passed."""
    result = prepare_scenes(settings)
    result.announce()
