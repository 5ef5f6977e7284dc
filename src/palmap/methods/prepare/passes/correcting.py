"""Applies a scene's corrections cell by cell, and flags each pixel by the cloud rules."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from rasterio.windows import Window

from palmap.engine.runner import Runner, Step
from palmap.engine.store import BlockStore
from palmap.methods.prepare.corrections import clouds
from palmap.methods.prepare.flags import OBSERVED, UNLIT, WATER
from palmap.methods.prepare.inputs.raw_scene import RawScene
from palmap.methods.prepare.passes.mask_criteria import MaskCriteria
from palmap.methods.prepare.passes.reading import SceneReader

CELL_EDGE = 512  # results follow these fixed squares, and so neither `memory` nor `block.size`
_MAX_COARSE_EDGE = 2400  # of the grid on which clouds are paired with their shadows
_PAIRING_PIXEL_BYTES = 40  # for each pixel of that grid


class CorrectedScene(NamedTuple):
    """A scene after its corrections, and before its mask.

    Attributes:
        scene: Its description.
        values: Its output bands, as float32.
        flags: The bits of each pixel; 0 where it is not observed.
        coarse_flags: (y, x) uint8; the union of the bits in each square of pixels.
        coarsening: The pixels along a side of those squares.
    """

    scene: RawScene
    values: BlockStore
    flags: BlockStore
    coarse_flags: np.ndarray
    coarsening: int


def apply_corrections(
    runner: Runner, reader: SceneReader, criteria: MaskCriteria, scratch: Path
) -> CorrectedScene:
    """Write a scene's corrected bands and its flags to scratch.

    Args:
        runner: Runs the pass.
        reader: The scene, with all its corrections fitted.
        criteria: Which flags to set.
        scratch: The folder for the stores.
    """
    scene = reader.scene
    coarsening = 2 ** math.ceil(math.log2(max(1, max(scene.grid.shape) / _MAX_COARSE_EDGE)))
    coarse_flags = np.zeros([math.ceil(side / coarsening) for side in scene.grid.shape], np.uint8)
    cell_bytes = (16 * len(scene.bands) + 200) * CELL_EDGE**2
    pairing_bytes = _PAIRING_PIXEL_BYTES * coarse_flags.size / runner.workers
    # The cells are fixed, so this only refuses a `memory` that is too small for them.
    runner.plan_blocks((1, 1), 1, max(cell_bytes, pairing_bytes))

    values = BlockStore(scratch / "corrected", len(scene.output_bands), "float32")
    flags = BlockStore(scratch / "bits", 1)
    step = _CorrectCell(reader, criteria, values, flags, coarsening)
    cells = list(scene.grid.blocks(CELL_EDGE))
    for cell, cell_flags in runner.run(f"{scene.name}: correcting", step, cells):
        top = cell.row_off // coarsening
        left = cell.col_off // coarsening
        height, width = cell_flags.shape
        coarse_flags[top : top + height, left : left + width] = cell_flags
        values.mark_written(cell)
        flags.mark_written(cell)
    return CorrectedScene(scene, values, flags, coarse_flags, coarsening)


@dataclass
class _CorrectCell(Step[Window, np.ndarray]):
    """Writes a cell's corrected bands and flags, and returns its coarse flags."""

    reader: SceneReader
    criteria: MaskCriteria
    value_store: BlockStore
    flag_store: BlockStore
    coarsening: int

    def __call__(self, window: Window) -> np.ndarray:
        values, flags = self.reader.read_corrected(window)
        flags |= self._spectral_flags(window, values)
        if self.criteria.terrain_shadow:
            flags |= self.reader.true_shadow(window) * np.uint8(UNLIT)
        output_values = values[self.reader.scene.is_output_band]
        observed = ~np.isnan(output_values.sum(axis=0))
        flags = (flags | OBSERVED) * observed
        self.value_store.write(window, _round_to_16_bits(output_values))
        self.flag_store.write(window, flags)
        return _coarsen(flags, self.coarsening)

    def _spectral_flags(self, window: Window, values: np.ndarray) -> np.ndarray:
        scene = self.reader.scene
        kelvin_below_land = None
        if self.criteria.land_kelvin:
            kelvin = clouds.sea_level_kelvin(scene, values, self.reader.read_heights(window))
            kelvin_below_land = self.criteria.land_kelvin - kelvin
        thresholds = self.criteria.settings.effective_thresholds
        flags = clouds.spectral_flags(scene, values, thresholds, kelvin_below_land)
        return flags if self.criteria.cloud_rules else flags & WATER


def _round_to_16_bits(values: np.ndarray) -> np.ndarray:
    """Keep 16 significant bits of float32, as many as any sensor has. Files take half the room."""
    return ((values.view(np.uint32) + 0x80) & 0xFFFFFF00).view(np.float32)


def _coarsen(flags: np.ndarray, coarsening: int) -> np.ndarray:
    for axis in (0, 1):
        flags = np.bitwise_or.reduceat(flags, np.arange(0, flags.shape[axis], coarsening), axis)
    return flags
