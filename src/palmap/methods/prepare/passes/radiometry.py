"""Works out a scene's radiometric corrections from a sample of its pixels, and judges them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from rasterio.windows import Window

from palmap.core.errors import InputError, format_list
from palmap.data.bands import INDICES
from palmap.data.maps.masks import AreaMask
from palmap.engine.runner import Runner, Step
from palmap.methods.prepare.corrections import brdf, clouds, terrain
from palmap.methods.prepare.inputs.raw_scene import THERMAL, RawScene
from palmap.methods.prepare.passes.reading import Pixels
from palmap.methods.prepare.plans import can_be_screened
from palmap.methods.prepare.settings import PrepareSettings, Thresholds
from palmap.methods.prepare.work_cache import Record

_WINDOWS, _EDGE = 8, 96  # the sample is 8 by 8 windows of this edge
_REFLECTANCE, _FACTOR = (-0.25, 2.0), (0.5, 2.0)  # what passes
_MOST_CORRELATION, _FEWEST_PIXELS = 0.2, 100


class Sample(NamedTuple):
    """Values by (band, pixel), and by pixel: flags, illumination, heights, and forest marks."""

    values: np.ndarray
    flags: np.ndarray
    light: np.ndarray
    heights: np.ndarray
    forest: np.ndarray

    def clear_land(self, scene: RawScene, limits: Thresholds, unless: int) -> np.ndarray:
        """Mark the pixels without a flag of the product, water, or one of the bits `unless`."""
        seen = spectral_bits(scene, self.values, None, limits)
        return np.asarray((self.flags == 0) & (seen & (clouds.WATER | unless) == 0))


@dataclass
class _Draw(Step[Window, Sample]):
    pixels: Pixels
    forest: AreaMask | None
    sunlit: bool

    def __call__(self, window: Window) -> Sample:
        (values, flags), grid = self.pixels.corrected(window), self.pixels.scene.grid
        light = self.pixels.light(window) if self.sunlit else np.ones(1)
        forest = self.forest.read(grid, grid.subgrid(window)) if self.forest else np.True_
        layers = np.broadcast_arrays(flags, light, self.pixels.heights_in(window), forest)
        written = [name in self.pixels.scene.written for name in self.pixels.scene.bands]
        seen = ~np.isnan(values[written]).any(axis=0)
        seen &= ~self.pixels.unlit(window) if self.sunlit else True
        return Sample(values[:, seen], *(layer[seen] for layer in layers))


def spectral_bits(
    scene: RawScene, values: np.ndarray, chill: np.ndarray | None, limits: Thresholds
) -> np.ndarray:
    """Apply the cloud rules to a scene that has their bands, and else look only for water."""
    bands = scene.as_reflectance(values)
    if can_be_screened(scene):
        return clouds.screen(bands, chill, limits, clouds.lacking_air(scene))
    return np.broadcast_to(clouds.is_water(bands) * np.uint8(clouds.WATER), values.shape[1:])


def draw_sample(runner: Runner, pixels: Pixels, forest: AreaMask | None, sunlit: bool) -> Sample:
    spans = []
    for size in pixels.scene.grid.shape:
        starts = np.linspace(0, size, min(_WINDOWS, -(-size // _EDGE)) + 1).astype(int)
        spans.append(
            [
                (int(a + max(0, n - _EDGE) // 2), int(min(n, _EDGE)))
                for a, n in zip(starts, np.diff(starts), strict=False)
            ]
        )
    windows = [Window(left, top, w, h) for top, h in spans[0] for left, w in spans[1]]
    found = dict(runner.run(None, _Draw(pixels, forest, sunlit), windows))
    parts = zip(*(found[window] for window in windows), strict=True)
    return Sample(*(np.concatenate(part, axis=-1) for part in parts))


def judge_toa(scene: RawScene, sample: Sample) -> Record:
    """The scene is read as reflectance, so this step has only its figures left to give."""
    values = np.array(list(scene.as_reflectance(sample.values).values()))
    share = np.mean((values >= _REFLECTANCE[0]) & (values <= _REFLECTANCE[1])) if values.size else 1
    encodings = {name: scene.bands[name].encoding for name in scene.reflectance}
    record = {
        "sun_elevation": scene.sun and scene.sun.elevation,
        "scale": {name: own.scale for name, own in encodings.items()},
        "offset": {name: own.offset for name, own in encodings.items()},
        "share_in_range": share,
    }
    return judged(record, share >= 0.99, f"{1 - share:.0%} of its values are no reflectance")


def fit_brdf(pixels: Pixels, settings: PrepareSettings) -> Record:
    pixels.factors = found = brdf.factors_of(pixels.scene, settings.brdf.zenith)
    ends = {band: [float(own.min()), float(own.max())] for band, own in found.images.items()}
    least, most = np.min(list(ends.values())), np.max(list(ends.values()))
    record = {"angles": found.source, "sun_zenith": found.zenith, "factors": ends}
    reason = f"its factors run from {least:.2f} to {most:.2f}. Set brdf.zenith nearer its sun's"
    return judged(record, _FACTOR[0] <= least <= most <= _FACTOR[1], reason)


def fit_terrain(pixels: Pixels, sample: Sample, settings: PrepareSettings) -> Record:
    """Give `pixels` their coefficients, and compare shading before and after."""
    scene, given = pixels.scene, settings.terrain.c
    assert scene.sun
    bands = [name for name in scene.written if THERMAL not in name and name not in INDICES]
    if unknown := [name for name in given if name not in bands]:
        raise InputError(
            f"terrain.c names {format_list(unknown)}; {scene.name} has {format_list(bands)}."
        )
    covered = ~np.isnan(sample.heights)
    record: Record = {
        "sun_elevation": scene.sun.elevation,
        "sun_azimuth": scene.sun.azimuth,
        "share_with_heights": covered.mean() if len(covered) else 0,
    }
    if not covered.any():
        return judged(record, False, "dem.path has no height under its pixels")
    record["flat"] = bool(sample.light[covered].std() < terrain.FLAT)
    if record["flat"]:
        return judged(record, True, "")
    clear = sample.clear_land(scene, settings.clouds.limits, clouds.CERTAIN) & covered
    light, worst = sample.light[clear := clear & sample.forest], 0.0
    record |= {"fitted_on": "forest" if settings.terrain.forest else "land", "pixels": len(light)}
    for band, values in zip(scene.bands, sample.values[:, clear], strict=True):
        if band in bands:
            c, source = (
                (given[band], "given")
                if band in given
                else terrain.coefficient(band, values, light)
            )
            pixels.c[band] = c
            after = _correlation(values * terrain.correction(light, c, scene.sun), light)
            record.setdefault("bands", {})[band] = {
                "c": c, "source": source, "correlation_before": _correlation(values, light),
                "correlation_after": after,
            }  # fmt: skip
            worst = max(worst, abs(after or 0) * (source != "default"))
    reason = f"a band still has a correlation of {worst:.2f} with the illumination"
    return judged(record, worst < _MOST_CORRELATION, reason)


def land_kelvin(scene: RawScene, sample: Sample, limits: Thresholds) -> float | None:
    """Return the usual temperature of clear ground, as if at sea level."""
    if not scene.heat:
        return None
    bright = spectral_bits(scene, sample.values, None, limits) & (clouds.CERTAIN | clouds.POSSIBLE)
    kelvin = sea_level_kelvin(scene, sample.values, sample.heights)
    clear = kelvin[(bright == 0) & ~np.isnan(kelvin)]
    return float(np.median(clear)) if len(clear) >= _FEWEST_PIXELS else None


def sea_level_kelvin(scene: RawScene, values: np.ndarray, heights: np.ndarray) -> np.ndarray:
    assert scene.heat
    own = scene.heat.kelvin(values[list(scene.bands).index(THERMAL)])
    return np.asarray(own + clouds.LAPSE * np.nan_to_num(heights))


def judged(record: Record, passed: object, reason: str) -> Record:
    return {"pass": bool(passed), **record} | ({} if passed else {"reason": reason})


def _correlation(values: np.ndarray, light: np.ndarray) -> float | None:
    varied = len(values) >= _FEWEST_PIXELS and values.std() > 0 and light.std() > 0
    return float(np.corrcoef(values, light)[0, 1]) if varied else None
