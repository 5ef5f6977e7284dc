"""Fits and checks a scene's radiometric corrections (LAPAN 2014, sections 6.4 and 6.5)."""

from collections.abc import Mapping

import numpy as np

from palmap.core.errors import InputError, format_list
from palmap.data.bands import INDICES
from palmap.methods.prepare.corrections import brdf, clouds, terrain
from palmap.methods.prepare.flags import CERTAIN_CLOUD, WATER, has_flag
from palmap.methods.prepare.inputs.raw_scene import THERMAL, RawScene, SunPosition
from palmap.methods.prepare.passes.sampling import PixelSample
from palmap.methods.prepare.qa import QaRecord, add_verdict
from palmap.methods.prepare.settings import BrdfSettings, PrepareSettings

# What passes.
_MIN_REFLECTANCE = -0.25
_MAX_REFLECTANCE = 2.0
_MIN_SHARE_IN_RANGE = 0.99
_MIN_BRDF_FACTOR = 0.5
_MAX_BRDF_FACTOR = 2.0
_MAX_CORRELATION = 0.2  # of a corrected band with the illumination

_MIN_PIXELS_TO_CORRELATE = 100


def check_reflectance(scene: RawScene, sample: PixelSample) -> QaRecord:
    """Return the record of the step `toa`: its factors, and whether they give reflectance."""
    reflectance = np.array(list(scene.to_reflectance(sample.values).values()))
    in_range = (reflectance >= _MIN_REFLECTANCE) & (reflectance <= _MAX_REFLECTANCE)
    share_in_range = np.mean(in_range) if in_range.size else 1
    encodings = {band: scene.bands[band].encoding for band in scene.reflectance_factors}
    figures = {
        "sun_elevation": scene.sun.elevation if scene.sun else None,
        "scale": {band: encoding.scale for band, encoding in encodings.items()},
        "offset": {band: encoding.offset for band, encoding in encodings.items()},
        "share_in_range": share_in_range,
    }
    reason = f"{1 - share_in_range:.0%} of its values are no reflectance"
    return add_verdict(figures, share_in_range >= _MIN_SHARE_IN_RANGE, reason)


def fit_brdf(scene: RawScene, settings: BrdfSettings) -> tuple[brdf.BrdfFactors, QaRecord]:
    """Return a scene's BRDF factors, and the record of the step `brdf`."""
    factors = brdf.scene_factors(scene, settings.zenith)
    ranges = {
        band: [float(image.min()), float(image.max())] for band, image in factors.by_band.items()
    }
    lowest = np.min(list(ranges.values()))
    highest = np.max(list(ranges.values()))
    figures = {"angles": factors.angle_source, "sun_zenith": factors.sun_zenith, "factors": ranges}
    passed = _MIN_BRDF_FACTOR <= lowest <= highest <= _MAX_BRDF_FACTOR
    reason = f"its factors run from {lowest:.2f} to {highest:.2f}. Set brdf.zenith nearer its sun's"
    return factors, add_verdict(figures, passed, reason)


def fit_terrain(
    scene: RawScene, sample: PixelSample, settings: PrepareSettings
) -> tuple[dict[str, float], QaRecord]:
    """Fit the C-correction on clear land, and compare the shading before and after.

    Args:
        scene: A scene whose sun is known.
        sample: Its pixels, drawn for this step.
        settings: `terrain` may give coefficients, and `clouds` says what is not clear.

    Returns:
        Each band's coefficient, and the step's record. Flat land has no coefficients.
    """
    assert scene.sun
    bands = _bands_to_correct(scene, settings.terrain.c)
    has_height = ~np.isnan(sample.heights_m)
    figures: QaRecord = {
        "sun_elevation": scene.sun.elevation,
        "sun_azimuth": scene.sun.azimuth,
        "share_with_heights": has_height.mean() if len(has_height) else 0,
    }
    if not has_height.any():
        return {}, add_verdict(figures, False, "dem.path has no height under its pixels")
    figures["flat"] = bool(sample.cos_incidence[has_height].std() < terrain.FLAT_ILLUMINATION_STD)
    if figures["flat"]:
        return {}, add_verdict(figures, True)

    spectral_flags = clouds.spectral_flags(
        scene, sample.values, settings.clouds.effective_thresholds
    )
    clear_land = (sample.flags == 0) & ~has_flag(spectral_flags, WATER | CERTAIN_CLOUD)
    to_fit = clear_land & has_height & sample.is_forest
    cos_incidence = sample.cos_incidence[to_fit]
    figures["fitted_on"] = "forest" if settings.terrain.forest else "land"
    figures["pixels"] = len(cos_incidence)

    fits = {
        band: _fit_band(band, values, cos_incidence, scene.sun, settings.terrain.c.get(band))
        for band, values in zip(scene.bands, sample.values[:, to_fit], strict=True)
        if band in bands
    }
    if fits:
        figures["bands"] = fits
    remaining_correlations = [
        abs(fit["correlation_after"] or 0) for fit in fits.values() if fit["source"] != "default"
    ]
    worst = max([0.0, *remaining_correlations])
    reason = f"a band still has a correlation of {worst:.2f} with the illumination"
    coefficients = {band: fit["c"] for band, fit in fits.items()}
    return coefficients, add_verdict(figures, worst < _MAX_CORRELATION, reason)


def _bands_to_correct(scene: RawScene, user_c: Mapping[str, float]) -> list[str]:
    """Return a scene's reflective bands, and refuse a coefficient for any other."""
    bands = [band for band in scene.output_bands if THERMAL not in band and band not in INDICES]
    if unknown_bands := [band for band in user_c if band not in bands]:
        raise InputError(
            f"terrain.c names {format_list(unknown_bands)}; {scene.name} has {format_list(bands)}."
        )
    return bands


def _fit_band(
    band: str, values: np.ndarray, cos_incidence: np.ndarray, sun: SunPosition, user_c: float | None
) -> QaRecord:
    """Return a band's coefficient, and its correlations with the illumination."""
    if user_c is None:
        coefficient = terrain.fit_coefficient(band, values, cos_incidence)
    else:
        coefficient = terrain.Coefficient(user_c, "given")
    corrected = values * terrain.correction_factor(cos_incidence, coefficient.c, sun)
    return {
        "c": coefficient.c,
        "source": coefficient.source,
        "correlation_before": _correlation(values, cos_incidence),
        "correlation_after": _correlation(corrected, cos_incidence),
    }


def _correlation(values: np.ndarray, cos_incidence: np.ndarray) -> float | None:
    if len(values) >= _MIN_PIXELS_TO_CORRELATE and values.std() > 0 and cos_incidence.std() > 0:
        return float(np.corrcoef(values, cos_incidence)[0, 1])
    return None
