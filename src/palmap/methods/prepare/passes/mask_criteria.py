"""Settles what is to mask a scene, before the passes that correct and mask it."""

from typing import NamedTuple

import numpy as np

from palmap.data.maps.masks import AreaMask
from palmap.methods.prepare.corrections import clouds
from palmap.methods.prepare.flags import CERTAIN_CLOUD, POSSIBLE_CLOUD, has_flag
from palmap.methods.prepare.inputs.auxiliary import AuxiliaryData
from palmap.methods.prepare.inputs.raw_scene import RawScene
from palmap.methods.prepare.passes.sampling import PixelSample
from palmap.methods.prepare.plans import ScenePlan
from palmap.methods.prepare.settings import CloudSettings, CloudThresholds, PrepareSettings

_MIN_PIXELS_FOR_TEMPERATURE = 100


class MaskCriteria(NamedTuple):
    """What masks a scene, beside its faulty pixels.

    Attributes:
        settings: The thresholds, the clouds' heights and the buffer.
        cloud_rules: Whether the spectral rules do.
        terrain_shadow: Whether true shadow does.
        quality_layer: Whether the product's quality layer does.
        land_kelvin: Clear ground's temperature at sea level. None leaves out the thermal rule.
        add_to_mask: The polygons of `clouds.add`.
        delete_from_mask: The polygons of `clouds.delete`.
    """

    settings: CloudSettings
    cloud_rules: bool
    terrain_shadow: bool
    quality_layer: bool
    land_kelvin: float | None
    add_to_mask: AreaMask | None
    delete_from_mask: AreaMask | None


def choose_mask_criteria(
    plan: ScenePlan, sample: PixelSample, auxiliary: AuxiliaryData, settings: PrepareSettings
) -> MaskCriteria:
    """Return what masks a scene.

    Args:
        plan: The scene and its steps.
        sample: Its pixels, for the temperature of clear ground.
        auxiliary: The user's polygons.
        settings: The run's steps, and the keys of `clouds`.
    """
    land_kelvin = None
    if "clouds" in plan.steps and plan.scene.thermal:
        land_kelvin = _clear_ground_kelvin(plan.scene, sample, settings.clouds.effective_thresholds)
    return MaskCriteria(
        settings=settings.clouds,
        cloud_rules="clouds" in plan.steps,
        terrain_shadow="terrain" in plan.steps,
        quality_layer=plan.scene.has_cloud_layer and settings.masks_by_quality_layer,
        land_kelvin=land_kelvin,
        add_to_mask=auxiliary.add_to_mask,
        delete_from_mask=auxiliary.delete_from_mask,
    )


def _clear_ground_kelvin(
    scene: RawScene, sample: PixelSample, thresholds: CloudThresholds
) -> float | None:
    """Return the median temperature of clear ground, as if at sea level, if enough is clear."""
    spectral_flags = clouds.spectral_flags(scene, sample.values, thresholds)
    bright = has_flag(spectral_flags, CERTAIN_CLOUD | POSSIBLE_CLOUD)
    kelvin = clouds.sea_level_kelvin(scene, sample.values, sample.heights_m)
    clear_kelvin = kelvin[~bright & ~np.isnan(kelvin)]
    if len(clear_kelvin) < _MIN_PIXELS_FOR_TEMPERATURE:
        return None
    return float(np.median(clear_kelvin))
