"""Chooses among the scenes of each place and year, by thumbnails (LAPAN 2014, section 6.1)."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from palmap.core.errors import InputError
from palmap.core.grid import Grid
from palmap.core.progress import progress
from palmap.data.imagery.grids import choose_grid
from palmap.data.settings import DataSettings
from palmap.engine.runner import Runner, Step
from palmap.methods.prepare import priority
from palmap.methods.prepare.corrections import clouds
from palmap.methods.prepare.flags import CERTAIN_CLOUD, WATER, has_flag
from palmap.methods.prepare.inputs.raw_scene import RawScene
from palmap.methods.prepare.plans import ScenePlan
from palmap.methods.prepare.qa import QaRecord, add_verdict
from palmap.methods.prepare.settings import CloudThresholds, PrepareSettings, SelectSettings
from palmap.methods.prepare.workspace import Workspace

_THUMBNAIL_EDGE = 200


def select_scenes(
    workspace: Workspace, plans: Sequence[ScenePlan], settings: PrepareSettings
) -> dict[str, QaRecord]:
    """Choose, for each tile and year, the few scenes that show most of the land.

    Args:
        workspace: The run's workers and cache.
        plans: The candidates.
        settings: `select` says when to stop, and `clouds` what counts as cloud.

    Returns:
        Each scene's record of the step `select`, by name; none if the run lacks that step.
    """
    if "select" not in settings.steps_to_run:
        return {}
    groups = defaultdict(list)
    for plan in plans:
        groups[plan.scene.tile, plan.year].append(plan.scene)
    parameters = asdict(settings.select), settings.clouds.effective_thresholds
    records: dict[str, QaRecord] = {}
    with progress("Selecting", len(groups)) as advance:
        for scenes in groups.values():
            identity = [[scene.identity() for scene in scenes], parameters]
            select = partial(_select_in_group, workspace.runner, scenes, settings)
            _, group_records = workspace.cache.run_once("select", identity, select)
            records |= group_records
            advance()
    return records


class _Coverage(NamedTuple):
    """Where a thumbnail has pixels, where those are clear, and where they are clear water."""

    observed: np.ndarray
    clear: np.ndarray
    water: np.ndarray


@dataclass
class _MeasureCoverage(Step[RawScene, _Coverage]):
    """Masks a scene's thumbnail, by its quality layer or else by the rule for certain cloud."""

    grid: Grid
    thresholds: CloudThresholds

    def __call__(self, scene: RawScene) -> _Coverage:
        values, product_flags = scene.read_thumbnail(self.grid)
        observed = ~np.isnan(values[scene.is_output_band]).any(axis=0)
        spectral_flags = clouds.spectral_flags(scene, values, self.thresholds)
        if scene.has_cloud_layer:
            cloudy = product_flags > 0
        else:
            cloudy = has_flag(spectral_flags, CERTAIN_CLOUD)
        # Grown, so that scattered cloud costs more than as much of it in one piece.
        clear = observed & ~clouds.grow(observed & cloudy, 1)
        water = clear & has_flag(spectral_flags, WATER)
        return _Coverage(observed.ravel(), clear.ravel(), water.ravel())


def _select_in_group(
    runner: Runner, scenes: Sequence[RawScene], settings: PrepareSettings, _folder: Path
) -> dict[str, QaRecord]:
    """Return the record of each scene of one tile and year. It writes no files."""
    if len(scenes) == 1:
        return {scenes[0].name: {"pass": True, "selected": True, "rank": 1}}
    grid = choose_grid([scene.grid for scene in scenes], DataSettings())
    step = _MeasureCoverage(grid.downsampled(_THUMBNAIL_EDGE), settings.clouds.effective_thresholds)
    outcomes = dict(runner.run_catching_errors(None, step, scenes))

    records = {}
    coverages = {}
    for scene in scenes:
        outcome = outcomes[scene]
        if isinstance(outcome, InputError):
            records[scene.name] = add_verdict({"selected": False}, False, str(outcome))
        else:
            coverages[scene] = outcome
    if coverages:
        records |= _rank_by_coverage(coverages, settings.select)
    return records


def _rank_by_coverage(
    coverages: dict[RawScene, _Coverage], settings: SelectSettings
) -> dict[str, QaRecord]:
    observed = np.stack([coverage.observed for coverage in coverages.values()])
    clear = np.stack([coverage.clear for coverage in coverages.values()])
    water = np.stack([coverage.water for coverage in coverages.values()])
    mostly_water = 2 * water.sum(axis=0) > clear.sum(axis=0)
    land = observed.any(axis=0) & ~mostly_water

    preferences = [priority.sensor_preference(scene) for scene in coverages]
    gains = priority.choose_scenes(clear, land, preferences, settings)
    records = {}
    for index, scene in enumerate(coverages):
        record = {
            "pass": True,
            "selected": index in gains,
            "clear_land_share": float((clear[index] & land).sum() / max(1, land.sum())),
            "preference": preferences[index],
        }
        if index in gains:
            record["rank"] = list(gains).index(index) + 1
            record["adds"] = gains[index]
        records[scene.name] = record
    return records
