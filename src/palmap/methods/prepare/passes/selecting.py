"""Chooses among the scenes of one place and year, from a glance at each."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from palmap.core.errors import InputError
from palmap.core.grid import Grid
from palmap.data.imagery.grids import choose_grid
from palmap.data.settings import DataSettings
from palmap.engine.runner import Runner, Step
from palmap.methods.prepare import priority
from palmap.methods.prepare.corrections import clouds
from palmap.methods.prepare.inputs.raw_scene import RawScene
from palmap.methods.prepare.passes.radiometry import judged, spectral_bits
from palmap.methods.prepare.settings import PrepareSettings, Thresholds
from palmap.methods.prepare.work_cache import Record

_EDGE = 200


@dataclass
class _Glance(Step[RawScene, np.ndarray]):
    grid: Grid
    limits: Thresholds

    def __call__(self, scene: RawScene) -> np.ndarray:
        """Return where the scene has pixels, where those are clear, and where they are water."""
        values, flags = scene.glance(self.grid)
        seen = ~np.isnan(values[[name in scene.written for name in scene.bands]]).any(axis=0)
        bits = spectral_bits(scene, values, None, self.limits)
        # Grown, so that scattered cloud costs more than as much of it in one piece.
        cloudy = seen & (flags > 0 if scene.has_qa else bits & clouds.CERTAIN > 0)
        clear = seen & ~clouds.buffered(cloudy, 1)
        return np.stack([seen, clear, clear & (bits & clouds.WATER > 0)]).reshape(3, -1)


def select(
    runner: Runner, scenes: Sequence[RawScene], settings: PrepareSettings, _: Path
) -> Record:
    """Return each scene's figures. It writes no files."""
    if len(scenes) == 1:
        return {scenes[0].name: {"pass": True, "selected": True, "rank": 1}}
    grid = choose_grid([scene.grid for scene in scenes], DataSettings()).downsampled(_EDGE)
    found = dict(runner.run_catching_errors(None, _Glance(grid, settings.clouds.limits), scenes))
    records = {
        scene.name: judged({"selected": False}, False, str(own))
        for scene, own in found.items()
        if isinstance(own, InputError)
    }
    if not (scenes := [scene for scene in scenes if scene.name not in records]):
        return records
    seen, clear, water = np.stack([np.asarray(found[scene]) for scene in scenes], axis=1)
    land = seen.any(axis=0) & (2 * water.sum(axis=0) <= clear.sum(axis=0))
    preferences = [priority.preference(scene) for scene in scenes]
    gains = priority.choose(clear, land, preferences, settings.select)
    for number, scene in enumerate(scenes):
        records[scene.name] = {
            "pass": True,
            "selected": number in gains,
            "clear_land_share": float((clear[number] & land).sum() / max(1, land.sum())),
            "preference": preferences[number],
        }
        if number in gains:
            records[scene.name] |= {"rank": list(gains).index(number) + 1, "adds": gains[number]}
    return records
