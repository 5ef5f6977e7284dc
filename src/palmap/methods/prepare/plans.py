"""Which of the wanted steps a scene gets, and why it goes without the others."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from palmap.core.errors import InputError, format_list
from palmap.data.imagery.scene import Band
from palmap.methods.prepare.corrections import brdf, clouds
from palmap.methods.prepare.inputs.bare_geotiff import DIGITAL
from palmap.methods.prepare.inputs.raw_scene import RawScene
from palmap.methods.prepare.settings import PrepareSettings

CORRECTIONS = "register", "toa", "brdf", "terrain", "clouds"
_QA_ALONE = "the quality layer masks alone"


class Plan(NamedTuple):
    """A scene, read in the units that it will be written in; its steps; and those it skips."""

    scene: RawScene
    steps: tuple[str, ...]
    skipped: dict[str, str]


def plan_for(scene: RawScene, settings: PrepareSettings) -> Plan:
    """A step that cannot be done is an error if `steps` names it, and is otherwise skipped."""
    steps, skipped, level = [], {}, scene.level
    for step in (step for step in CORRECTIONS if step in settings.wanted):
        lack = _lack(step, scene, level, settings)
        if step in scene.done and step != "register":
            skipped[step] = scene.done[step]
        elif step == "clouds" and lack and scene.has_qa and settings.clouds.qa:
            skipped[step] = f"{_QA_ALONE}, as it {lack.partition('.')[0]}"
        elif lack and (settings.steps or step == "terrain"):
            raise InputError(f"{scene.name} cannot have the step {step}: it {lack}")
        elif lack:
            skipped[step] = f"it {lack}"
        else:
            steps.append(step)
            level = "top of atmosphere" if step == "toa" else level
    if not scene.is_dated and "mosaic" in (settings.steps or ()):
        raise InputError(
            f"{scene.name} has no date, so it belongs to no year's mosaic. Put the date in its "
            "name, or set data.dates=YYYY-MM-DD."
        )
    return Plan(scene if level == scene.level else _in_reflectance(scene), tuple(steps), skipped)


def lacking(plans: Iterable[Plan]) -> dict[tuple[str, str], list[str]]:
    """Return the scenes that go without a step which they need, by that step and the reason."""
    found = defaultdict(list)
    for scene, _, skipped in plans:
        for step, reason in skipped.items():
            if step not in scene.done and not reason.startswith(_QA_ALONE):
                found[step, reason].append(scene.name)
    return found


def can_be_screened(scene: RawScene) -> bool:
    return set(clouds.NEEDED) <= scene.reflectance.keys()


def _lack(step: str, scene: RawScene, level: str, settings: PrepareSettings) -> str:
    if step == "register" or (step == "toa" and level != DIGITAL):
        return ""
    if step == "clouds" and (absent := [n for n in clouds.NEEDED if n not in scene.bands]):
        return f"has no {format_list(absent)}. If it has, name its bands with data.band_names."
    needs_azimuth = step in ("terrain", "clouds") or (step == "brdf" and scene.centre)
    if not scene.sun or (needs_azimuth and math.isnan(scene.sun.azimuth)):
        return "has no metadata on the sun. Set sun.elevation and sun.azimuth."
    gains = settings.toa.gains or (scene.satellite or 0) > 7
    if (step == "toa" and not (scene.reflectance and gains)) or (
        step == "clouds" and not can_be_screened(scene)
    ):
        return (
            "holds digital numbers without their calibration. Set toa.satellite, and for TM and "
            "ETM+ toa.gains and toa.biases; or data.scale, if it is scaled reflectance."
        )
    if step == "brdf" and level == DIGITAL:
        return "holds digital numbers. Add the step toa, or set data.scale."
    if step == "brdf" and not brdf.WEIGHTS.keys() & scene.bands.keys():
        return "has no band of a known role. Name its bands with data.band_names."
    return ""


def _in_reflectance(scene: RawScene) -> RawScene:
    bands = dict(scene.bands)
    for name, (gain, bias) in scene.reflectance.items():
        layer, old = bands[name]
        scaled = old._replace(scale=old.scale * gain, offset=old.offset * gain + bias)
        bands[name] = Band(layer, scaled)
    reflectance = dict.fromkeys(scene.reflectance, (1.0, 0.0))
    return replace(
        scene, bands=bands, written=tuple(reflectance), reflectance=reflectance,
        level="top of atmosphere",
    )  # fmt: skip
