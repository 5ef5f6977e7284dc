"""Cuts the reference image into the cells in which a scene's control points are sought."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from rasterio.windows import Window, union

from palmap.core.blocks import overlap, pad_window
from palmap.core.errors import InputError
from palmap.core.grid import Grid
from palmap.data.rasters.footprints import pixel_extent
from palmap.engine.runner import Runner, Step
from palmap.methods.prepare.corrections.control_points import SPLINE_MARGIN, lay_out_cells
from palmap.methods.prepare.inputs.auxiliary import AuxiliaryRaster, RasterTile
from palmap.methods.prepare.inputs.raw_scene import RawScene
from palmap.methods.prepare.settings import RegisterSettings

# Haze and the seasons change these least, in this order.
_STABLE_BANDS = "swir1", "swir2", "red", "nir", "green"
_CELLS_PER_CHECK = 3  # along a row or a column


class ReferenceCell(NamedTuple):
    """A part of the scene that may give one point.

    Attributes:
        window: Its place in the scene.
        reference: (y, x) float32; the reference in the window and around it, on the scene's grid.
        is_check: Its point is held back from the fit, to check it.
    """

    window: Window
    reference: np.ndarray
    is_check: bool


def choose_bands(scene: RawScene, references: Sequence[RawScene]) -> tuple[str, AuxiliaryRaster]:
    """Return the band of a scene to match, and the like band of the references that overlap it."""
    overlapping = [reference for reference in references if _overlap_with(reference, scene)]
    if not overlapping:
        raise InputError(f"reference.path does not overlap {scene.name}. Check the file.")
    in_all_references = [
        band
        for band in overlapping[0].output_bands
        if all(band in reference.bands for reference in overlapping)
    ]
    shared_bands = [band for band in scene.output_bands if band in in_all_references]
    scene_band = _most_stable(shared_bands or scene.output_bands)
    reference_band = _most_stable(shared_bands or in_all_references or overlapping[0].output_bands)

    tiles = []
    for reference in overlapping:
        if reference_band in reference.bands:
            layer = reference.bands[reference_band].layer
            tiles.append(RasterTile(layer, reference.headers[layer.file]))
    fill_values = overlapping[0].bands[reference_band].encoding.fill_values
    return scene_band, AuxiliaryRaster(tiles, fill_values[0] if fill_values else None)


def read_reference_cells(
    runner: Runner,
    scene: RawScene,
    reference_band: AuxiliaryRaster,
    references: Sequence[RawScene],
    settings: RegisterSettings,
) -> list[ReferenceCell]:
    """Lay cells over the part of a scene that the references cover, and read the reference there.

    Args:
        runner: Runs the reading.
        scene: The scene to register.
        reference_band: As `choose_bands` gives it.
        references: The scenes of `reference.path`, of which at least one overlaps.
        settings: The size of a chip, and how far it is sought.
    """
    overlaps = filter(None, (_overlap_with(reference, scene) for reference in references))
    cell_rows = lay_out_cells(union(*overlaps), settings.chip)
    is_check = {
        window: (row + col) % _CELLS_PER_CHECK == 1
        for row, windows in enumerate(cell_rows)
        for col, window in enumerate(windows)
    }
    windows = list(is_check)

    # A worker takes neighbours, which share the reference's compressed tiles.
    batch_size = max(1, -(-len(windows) // runner.workers))
    batches = [windows[start : start + batch_size] for start in range(0, len(windows), batch_size)]
    step = _ReadCells(reference_band, scene.grid, margin=settings.search + SPLINE_MARGIN)
    images: dict[Window, np.ndarray] = {}
    for batch, batch_images in runner.run(f"{scene.name}: reference", step, batches):
        images.update(zip(batch, batch_images, strict=True))
    return [ReferenceCell(window, images[window], is_check[window]) for window in windows]


@dataclass
class _ReadCells(Step[Sequence[Window], list[np.ndarray]]):
    """Reads the reference in some windows of a grid, and in a margin around each."""

    reference: AuxiliaryRaster
    grid: Grid
    margin: int

    def __call__(self, windows: Sequence[Window]) -> list[np.ndarray]:
        with self.reference.open_on(self.grid) as read:
            return [read(pad_window(window, self.margin)) for window in windows]


def _most_stable(bands: Sequence[str]) -> str:
    return next((band for band in _STABLE_BANDS if band in bands), bands[0])


def _overlap_with(reference: RawScene, scene: RawScene) -> Window | None:
    """Return the box around the part of a scene that a reference covers."""
    extent = pixel_extent(reference.grid, scene.grid)
    if extent is None:
        return None
    left, top, right, bottom = np.round(extent).astype(int).tolist()
    return overlap(Window(left, top, right - left, bottom - top), scene.grid.window)
