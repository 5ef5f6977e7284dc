"""`palmap prepare`."""

from palmap.methods.prepare.pipeline import prepare_scenes
from palmap.methods.prepare.settings import PrepareSettings


def run(settings: PrepareSettings) -> None:
    result = prepare_scenes(settings)
    result.announce()
