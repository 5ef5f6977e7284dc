"""A scene's pixels on scratch, and the corrections that are applied as they are read."""

import math
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from rasterio.windows import Window

from palmap.core.blocks import ChunkLayout, pad_window, shift_window, slices_within
from palmap.core.errors import InputError
from palmap.core.grid import Grid
from palmap.engine.runner import Runner, Step
from palmap.engine.store import BlockStore
from palmap.methods.prepare.corrections import terrain
from palmap.methods.prepare.corrections.brdf import BrdfFactors
from palmap.methods.prepare.corrections.registration import ShiftModel
from palmap.methods.prepare.inputs.auxiliary import AuxiliaryRaster
from palmap.methods.prepare.inputs.raw_scene import RawScene

# How far a ridge's shadow is followed: the lesser of these.
_MAX_SHADOW_M = 10_000
_MAX_SHADOW_PIXELS = 256
_SLOPE_MARGIN = 2  # pixels around a window that its slopes depend on
_DEM_STRIP_ROWS = 128
_BLOCK_EDGE = 1024


@dataclass(frozen=True)
class SceneDem:
    """A DEM on a scene's grid and on the ground around it.

    Attributes:
        store: One float32 layer of heights in metres.
        extent: The store's place in the scene's pixels. It starts at a negative row and column.
        relief_m: From the lowest height to the highest.
    """

    store: BlockStore
    extent: Window
    relief_m: float

    @property
    def margin(self) -> int:
        """The pixels by which it reaches beyond each side of the scene."""
        return int(-self.extent.col_off)

    def read(self, window: Window) -> np.ndarray:
        """Return the (y, x) heights in a window of the scene."""
        return np.asarray(self.store.read(shift_window(window, self.extent, -1))[0])


@dataclass
class SceneReader:
    """Reads any window of a scene, with the corrections that have been fitted so far.

    Attributes:
        scene: The scene's description.
        values: All its bands, as float32, before any correction.
        flags: Its bits QA_CLOUD and FAULTY, likewise.
        dem: The heights, if there are some and a step uses them.
        shift: From the step `register`.
        brdf_factors: From the step `brdf`.
        terrain_c: From the step `terrain`: each band's coefficient.
    """

    scene: RawScene
    values: BlockStore
    flags: BlockStore
    dem: SceneDem | None = None
    shift: ShiftModel | None = None
    brdf_factors: BrdfFactors | None = None
    terrain_c: dict[str, float] = field(default_factory=dict)

    def read_registered(
        self, window: Window, bands: slice = slice(None)
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the (band, y, x) values and the (y, x) flags, moved onto the reference."""
        if self.shift is None:
            return self.values.read(window, bands), self.flags.read(window)[0]
        relief_m = self.dem.relief_m if self.dem else 0
        padded = pad_window(window, self.shift.margin(relief_m))
        heights_m = self.read_heights(padded)
        values = self.shift.resample(self.values.read(padded, bands), padded, heights_m)
        flags = self.shift.resample(self.flags.read(padded), padded, heights_m, nearest=True)
        rows, cols = slices_within(padded, window)
        return values[:, rows, cols], flags[0, rows, cols].astype(np.uint8)

    def read_corrected(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """Return the registered values and flags, corrected for BRDF and then for terrain."""
        values, flags = self.read_registered(window)
        images = dict(zip(self.scene.bands, values, strict=True))
        if self.brdf_factors:
            for band in self.brdf_factors.by_band:
                images[band] *= self.brdf_factors.interpolate(band, window)
        if self.terrain_c and self.scene.sun:
            cos_incidence = self.illumination(window)
            for band, c in self.terrain_c.items():
                images[band] *= terrain.correction_factor(cos_incidence, c, self.scene.sun)
        return values, flags

    def read_heights(self, window: Window) -> np.ndarray:
        """Return the (y, x) heights in metres, or (1, 1) NaN without a DEM."""
        return self.dem.read(window) if self.dem else np.full((1, 1), np.nan, np.float32)

    def illumination(self, window: Window) -> np.ndarray:
        """Return the (y, x) cosine of the sun's incidence."""
        assert self.dem and self.scene.sun
        padded = pad_window(window, _SLOPE_MARGIN)
        heights_m = self.dem.read(padded)
        cos_incidence = terrain.illumination(heights_m, self.scene.pixel_steps_m, self.scene.sun)
        return cos_incidence[slices_within(padded, window)]

    def true_shadow(self, window: Window) -> np.ndarray:
        """Tell which pixels the sun does not reach."""
        assert self.dem and self.scene.sun
        longest_shadow_m = self.dem.relief_m / math.tan(math.radians(self.scene.sun.elevation))
        margin = min(_length_in_pixels(longest_shadow_m, self.scene) + 1, self.dem.margin)
        padded = pad_window(window, margin)
        shadow = terrain.true_shadow(
            self.dem.read(padded), self.scene.pixel_steps_m, self.scene.sun
        )
        return shadow[slices_within(padded, window)]


def copy_to_scratch(
    runner: Runner, scene: RawScene, dem: AuxiliaryRaster | None, scratch: Path
) -> SceneReader:
    """Decode a scene and its heights once, so that the steps read any window of them quickly.

    Args:
        runner: Runs the copying.
        scene: The scene to copy.
        dem: The heights to warp onto its grid, if any.
        scratch: The folder for the copies.
    """
    reader = SceneReader(
        scene,
        values=BlockStore(scratch / "values", len(scene.bands), "float32"),
        flags=BlockStore(scratch / "flags", 1),
    )
    chunks = ChunkLayout(*scene.first_header.chunk_shape)
    pixel_bytes = 12 * len(scene.layers) + 40
    windows = runner.plan_blocks(scene.grid.shape, pixel_bytes, 0, chunks, _BLOCK_EDGE)
    has_values = dict(runner.run(f"{scene.name}: reading", _CopyBlock(reader), windows))
    if not any(has_values.values()):
        raise InputError(f"{scene.name} holds no valid pixel.")
    for window in has_values:
        reader.values.mark_written(window)
        reader.flags.mark_written(window)
    if dem:
        reader.dem = _copy_dem(runner, dem, scene, scratch)
    return reader


@dataclass
class _CopyBlock(Step[Window, bool]):
    """Decodes a block into the reader's stores, and tells whether it has any value."""

    reader: SceneReader

    def __call__(self, window: Window) -> bool:
        values, flags = self.reader.scene.read(window)
        self.reader.values.write(window, values)
        self.reader.flags.write(window, flags)
        return not np.isnan(values[0]).all()


@dataclass
class _CopyHeights(Step[Window, np.ndarray]):
    """Warps a strip of the DEM into a store, and returns its lowest and highest height."""

    dem: AuxiliaryRaster
    grid: Grid
    store: BlockStore

    def __call__(self, window: Window) -> np.ndarray:
        with self.dem.open_on(self.grid) as read:
            heights_m = read(window)
            self.store.write(window, heights_m)
        return np.array([np.fmin.reduce(heights_m, None), np.fmax.reduce(heights_m, None)])


def _copy_dem(runner: Runner, dem: AuxiliaryRaster, scene: RawScene, scratch: Path) -> SceneDem:
    shadow_pixels = min(_MAX_SHADOW_PIXELS, _length_in_pixels(_MAX_SHADOW_M, scene))
    extent = pad_window(scene.grid.window, shadow_pixels + _SLOPE_MARGIN)
    grid = scene.grid.subgrid(extent)
    store = BlockStore(scratch / "heights", 1, "float32")
    step = _CopyHeights(dem.overlapping(grid), grid, store)
    strips = [
        Window(0, top, grid.width, min(_DEM_STRIP_ROWS, grid.height - top))
        for top in range(0, grid.height, _DEM_STRIP_ROWS)
    ]
    extremes_m = []
    for strip, strip_extremes_m in runner.run(f"{scene.name}: heights", step, strips):
        store.mark_written(strip)
        extremes_m += strip_extremes_m[~np.isnan(strip_extremes_m)].tolist()
    if not extremes_m:
        raise InputError(f"dem.path has no height under {scene.name}. Add its tiles.")
    return SceneDem(store, extent, relief_m=max(extremes_m) - min(extremes_m))


def _length_in_pixels(length_m: float, scene: RawScene) -> int:
    """Return the most pixels that a length can span."""
    return math.ceil(length_m / min(map(abs, scene.pixel_steps_m)))
