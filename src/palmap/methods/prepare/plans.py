"""Which of the run's steps each scene gets, and why it goes without the others."""

import logging
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import NamedTuple

import numpy as np

from palmap.core.errors import InputError, format_list
from palmap.core.season import Season
from palmap.data.fingerprint import file_stamps, files_with_sidecars
from palmap.data.imagery.scene import Band
from palmap.methods.prepare.corrections import brdf, clouds
from palmap.methods.prepare.inputs.auxiliary import AuxiliaryData
from palmap.methods.prepare.inputs.bare_geotiff import has_exact_calibration
from palmap.methods.prepare.inputs.discovery import DiscoveredScenes
from palmap.methods.prepare.inputs.raw_scene import (
    ALREADY_REFLECTANCE,
    DIGITAL_NUMBERS,
    TOP_OF_ATMOSPHERE,
    RawScene,
)
from palmap.methods.prepare.settings import PrepareSettings

log = logging.getLogger(__name__)

_SCENE_STEPS = "register", "toa", "brdf", "terrain", "clouds"
_QUALITY_LAYER_ALONE = "the quality layer masks alone"
_OUTSIDE_SEASON = 0  # the year that `Season.years` gives such a date


class ScenePlan(NamedTuple):
    """What is to be done to one scene.

    Attributes:
        scene: The scene, read in the units that it will be written in.
        steps: Those that it gets, in their order.
        skipped: The run's other steps for single scenes, each with the reason.
        year: In which its season starts; None if it has no date.
    """

    scene: RawScene
    steps: tuple[str, ...]
    skipped: dict[str, str]
    year: int | None

    @property
    def uses_heights(self) -> bool:
        """Whether one of the steps makes use of a DEM."""
        return any(step in self.steps for step in ("register", "terrain", "clouds"))


def plan_scenes(
    discovered: DiscoveredScenes, settings: PrepareSettings
) -> tuple[list[ScenePlan], dict[str, str]]:
    """Plan each scene in the season. Also return, by name, why some scenes are refused."""
    plans = []
    refusals = dict(discovered.refusals)
    for scene in _scenes_in_season(discovered.scenes, settings):
        try:
            plans.append(_plan_scene(scene, settings))
        except InputError as error:
            refusals[scene.name] = str(error)
    if not plans:
        raise InputError([*refusals.values(), *discovered.unreadable][0])
    return plans, refusals


def warn_of_skips(plans: Sequence[ScenePlan], input_faults: Sequence[str]) -> None:
    """Warn of the inputs that are left out, and of scenes that go without a step they need."""
    for fault in input_faults:
        log.warning("%s", fault)
    names_by_skip = defaultdict(list)
    for plan in plans:
        for step, reason in plan.skipped.items():
            if step not in plan.scene.steps_done and not reason.startswith(_QUALITY_LAYER_ALONE):
                names_by_skip[step, reason].append(plan.scene.name)
    for (step, reason), names in names_by_skip.items():
        log.warning("No %s for %s: %s", step, format_list(names, 3), reason)


def scene_identity(
    plan: ScenePlan, auxiliary: AuxiliaryData, settings: PrepareSettings
) -> list[object]:
    """Return all that a scene's files depend on, for the cache.

    Args:
        plan: The scene and its steps.
        auxiliary: The reference and the DEM, of which only the tiles under the scene count.
        settings: The keys of the steps, and the paths of their polygons.
    """
    sections = settings.register, settings.brdf, settings.terrain, settings.clouds
    polygon_paths = settings.terrain.forest, settings.clouds.add, settings.clouds.delete
    return [
        plan.scene.identity(),
        plan.steps,
        plan.skipped,
        settings.masks_by_quality_layer,
        [asdict(section) for section in sections],
        [reference.identity() for reference in auxiliary.references],
        auxiliary.dem.overlapping(plan.scene.grid).identity() if auxiliary.dem else None,
        [file_stamps(files_with_sidecars(path, "")) for path in polygon_paths if path],
    ]


def _season_year(scene: RawScene, settings: PrepareSettings) -> int | None:
    """Return the year in which a scene's season starts, or _OUTSIDE_SEASON; None without a date."""
    if scene.date is None:
        return None
    season = Season.parse(settings.season, settings.data.year_start)
    return int(season.years(np.array([scene.date]))[0])


def _scenes_in_season(scenes: Sequence[RawScene], settings: PrepareSettings) -> list[RawScene]:
    in_season = [scene for scene in scenes if _season_year(scene, settings) != _OUTSIDE_SEASON]
    if scenes and not in_season:
        raise InputError(f"{settings.data.path} has no date in season={settings.season}. Widen it.")
    if outside_count := len(scenes) - len(in_season):
        log.info("%d scenes lie outside the season, and are left out", outside_count)
    return in_season


def _plan_scene(scene: RawScene, settings: PrepareSettings) -> ScenePlan:
    """Plan a scene. A step that it cannot have is an error if `steps` names it, or else skipped."""
    steps = []
    skipped = {}
    level = scene.level
    for step in _SCENE_STEPS:
        if step not in settings.steps_to_run:
            continue
        obstacle = _obstacle_to(step, scene, level, settings)
        if step in scene.steps_done and step != "register":
            skipped[step] = scene.steps_done[step]
        elif obstacle is None:
            steps.append(step)
            if step == "toa":
                level = TOP_OF_ATMOSPHERE
        elif step == "clouds" and scene.has_cloud_layer and settings.clouds.qa:
            first_sentence = obstacle.partition(".")[0]
            skipped[step] = f"{_QUALITY_LAYER_ALONE}, as it {first_sentence}"
        elif settings.steps or step == "terrain":  # to give a DEM is to ask for terrain
            raise InputError(f"{scene.name} cannot have the step {step}: it {obstacle}")
        else:
            skipped[step] = f"it {obstacle}"
    if scene.date is None and "mosaic" in (settings.steps or ()):
        raise InputError(
            f"{scene.name} has no date, so it belongs to no year's mosaic. Put the date in its "
            "name, or set data.dates=YYYY-MM-DD."
        )
    if level != scene.level:
        scene = _convert_to_reflectance(scene)
    return ScenePlan(scene, tuple(steps), skipped, _season_year(scene, settings))


def _obstacle_to(step: str, scene: RawScene, level: str, settings: PrepareSettings) -> str | None:
    """Return why a scene, at its `level` by then, cannot have a step, as the words after "it"."""
    if step == "register" or (step == "toa" and level != DIGITAL_NUMBERS):
        return None
    missing_bands = [band for band in clouds.REQUIRED_BANDS if band not in scene.bands]
    if step == "clouds" and missing_bands:
        return (
            f"has no {format_list(missing_bands)}. If it has, name its bands with data.band_names."
        )
    needs_azimuth = step in ("terrain", "clouds") or (step == "brdf" and scene.centre)
    if not scene.sun or (needs_azimuth and math.isnan(scene.sun.azimuth)):
        return "has no metadata on the sun. Set sun.elevation and sun.azimuth."
    toa_lacks_factors = step == "toa" and not has_exact_calibration(scene, settings.toa)
    clouds_lack_factors = step == "clouds" and not clouds.has_required_bands(scene)
    if toa_lacks_factors or clouds_lack_factors:
        return (
            "holds digital numbers without their calibration. Set toa.satellite, and for TM and "
            "ETM+ toa.gains and toa.biases; or data.scale, if it is scaled reflectance."
        )
    if step == "brdf" and level == DIGITAL_NUMBERS:
        return "holds digital numbers. Add the step toa, or set data.scale."
    if step == "brdf" and not any(band in brdf.KERNEL_WEIGHTS for band in scene.bands):
        return "has no band of a known role. Name its bands with data.band_names."
    return None


def _convert_to_reflectance(scene: RawScene) -> RawScene:
    """Do the step `toa`: fold each band's factors into its encoding. Bands without any go."""
    bands = dict(scene.bands)
    for name, (gain, bias) in scene.reflectance_factors.items():
        layer, encoding = bands[name]
        scale = encoding.scale * gain
        offset = encoding.offset * gain + bias
        bands[name] = Band(layer, encoding._replace(scale=scale, offset=offset))
    return replace(
        scene,
        bands=bands,
        output_bands=tuple(scene.reflectance_factors),
        reflectance_factors=dict.fromkeys(scene.reflectance_factors, ALREADY_REFLECTANCE),
        level=TOP_OF_ATMOSPHERE,
    )
