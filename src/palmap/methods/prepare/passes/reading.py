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
from palmap.methods.prepare.corrections.brdf import Factors
from palmap.methods.prepare.corrections.registration import Shift
from palmap.methods.prepare.inputs.auxiliary import Aid, metres_of
from palmap.methods.prepare.inputs.raw_scene import RawScene

CELL = 512  # results follow these fixed squares, and so neither `memory` nor `block.size`
_FARTHEST_M, _FARTHEST = 10_000, 256  # that a ridge's shadow is followed, in metres and pixels
_DEM_ROWS = 128


@dataclass(frozen=True)
class Heights:
    """A DEM on a scene's grid and on the ground around it."""

    store: BlockStore
    around: Window
    relief: float

    def read(self, window: Window) -> np.ndarray:
        return np.asarray(self.store.read(shift_window(window, self.around, -1))[0])


@dataclass
class Pixels:
    """Reads a scene with the corrections that have been worked out so far."""

    scene: RawScene
    values: BlockStore
    flags: BlockStore
    metres: tuple[float, float]
    heights: Heights | None = None
    shift: Shift | None = None
    factors: Factors | None = None
    c: dict[str, float] = field(default_factory=dict)

    def placed(self, window: Window, layers: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """Return the (band, y, x) values and the flags, registered."""
        if self.shift is None:
            return self.values.read(window, layers), self.flags.read(window)[0]
        wider = pad_window(window, self.shift.margin(self.heights.relief if self.heights else 0))
        rows, cols = slices_within(wider, window)
        heights = self.heights_in(wider)
        values = self.shift.applied(self.values.read(wider, layers), wider, heights)
        flags = self.shift.applied(self.flags.read(wider), wider, heights, nearest=True)
        return values[:, rows, cols], flags[0, rows, cols].astype(np.uint8)

    def corrected(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        values, flags = self.placed(window)
        light = self.light(window) if self.c else None
        for band, image in zip(self.scene.bands, values, strict=True):
            if self.factors and band in self.factors.images:
                image *= self.factors.at(band, window)
            if light is not None and self.scene.sun and band in self.c:
                image *= terrain.correction(light, self.c[band], self.scene.sun)
        return values, flags

    def heights_in(self, window: Window) -> np.ndarray:
        return self.heights.read(window) if self.heights else np.full((1, 1), np.nan, np.float32)

    def light(self, window: Window) -> np.ndarray:
        assert self.heights and self.scene.sun
        around = self.heights.read(pad_window(window, 2))
        return terrain.illumination(around, self.metres, self.scene.sun)[2:-2, 2:-2]

    def unlit(self, window: Window) -> np.ndarray:
        """Tell which pixels the sun does not reach."""
        assert self.heights and self.scene.sun
        reach = self.heights.relief / math.tan(math.radians(self.scene.sun.elevation))
        margin = min(
            math.ceil(reach / min(map(abs, self.metres))) + 1, -self.heights.around.col_off
        )
        around = self.heights.read(wider := pad_window(window, margin))
        return terrain.true_shadow(around, self.metres, self.scene.sun)[
            slices_within(wider, window)
        ]


@dataclass
class _Copy(Step[Window, bool]):
    pixels: Pixels

    def __call__(self, window: Window) -> bool:
        values, flags = self.pixels.scene.read(window)
        self.pixels.values.write(window, values)
        self.pixels.flags.write(window, flags)
        return not np.isnan(values[0]).all()


@dataclass
class _CopyHeights(Step[Window, np.ndarray]):
    dem: Aid
    grid: Grid
    store: BlockStore

    def __call__(self, window: Window) -> np.ndarray:
        with self.dem.reading(self.grid) as read:
            self.store.write(window, heights := read(window))
        return np.array([np.fmin.reduce(heights, None), np.fmax.reduce(heights, None)])


def copy_scene(runner: Runner, scene: RawScene, scratch: Path) -> Pixels:
    """Decode a scene once. The steps then read any window of it quickly."""
    stores = (
        BlockStore(scratch / "values", len(scene.bands), "float32"),
        BlockStore(scratch / "flags", 1),
    )
    pixels = Pixels(scene, *stores, metres_of(scene.grid))
    chunks = ChunkLayout(*scene.headers[scene.layers[0].file].chunk)
    windows = runner.plan_blocks(scene.grid.shape, 12 * len(scene.layers) + 40, 0, chunks, 1024)
    found = list(runner.run(f"{scene.name}: reading", _Copy(pixels), windows))
    if not any(observed for _, observed in found):
        raise InputError(f"{scene.name} holds no valid pixel.")
    for window, _ in found:
        for store in stores:
            store.mark_written(window)
    return pixels


def copy_heights(runner: Runner, dem: Aid, pixels: Pixels, scratch: Path) -> Heights:
    margin = min(_FARTHEST, math.ceil(_FARTHEST_M / min(map(abs, pixels.metres)))) + 2
    grid = pixels.scene.grid.subgrid(around := pad_window(pixels.scene.grid.window, margin))
    step = _CopyHeights(dem.on(grid), grid, BlockStore(scratch / "heights", 1, "float32"))
    strips = [
        Window(0, top, grid.width, min(_DEM_ROWS, grid.height - top))
        for top in range(0, grid.height, _DEM_ROWS)
    ]
    extremes = []
    for window, own in runner.run(f"{pixels.scene.name}: heights", step, strips):
        step.store.mark_written(window)
        extremes += own[~np.isnan(own)].tolist()
    if not extremes:
        raise InputError(f"dem.path has no height under {pixels.scene.name}. Add its tiles.")
    return Heights(step.store, around, max(extremes) - min(extremes))
