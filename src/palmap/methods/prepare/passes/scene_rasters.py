"""What is left of a prepared scene: its rasters, its outline and its score for the mosaic."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely
from rasterio.windows import Window
from scipy import ndimage

from palmap.core.grid import Grid
from palmap.data.rasters.cog import OutputBands
from palmap.engine.products import OutputRaster
from palmap.engine.store import BlockStore
from palmap.methods.prepare import mask_classes, output_files, priority
from palmap.methods.prepare.flags import OBSERVED, has_flag
from palmap.methods.prepare.inputs.raw_scene import DIGITAL_NUMBERS
from palmap.methods.prepare.passes.correcting import CorrectedScene
from palmap.methods.prepare.passes.masking import SceneMask
from palmap.methods.prepare.passes.reading import SceneReader
from palmap.methods.prepare.preparation_tag import scene_tag

_THUMBNAIL_EDGE = 480  # of the preview, and of the images that a scene is scored on
_UNBROKEN_EDGE = 5  # pixels of a thumbnail that must be clear together, to count as unbroken
_HAZE_PERCENTILE = 10  # of clear land in blue


def imagery_bands(names: Sequence[str], preparation_tag: str = "") -> OutputBands:
    """Describe the bands of a scene or a mosaic: float32, with NaN for no data."""
    return OutputBands(tuple(names), np.dtype(np.float32), np.nan, preparation=preparation_tag)


def preview_raster(reader: SceneReader, scratch: Path) -> OutputRaster:
    """Return a small copy of the scene before its corrections, for the report."""
    scene = reader.scene
    grid = scene.grid.downsampled(_THUMBNAIL_EDGE)
    store = BlockStore(scratch / "before", len(scene.output_bands), "float32")
    store.write(grid.window, _thumbnail(reader.values, scene.grid)[scene.is_output_band])
    store.mark_written(grid.window)
    return OutputRaster(output_files.PREVIEW, grid, imagery_bands(scene.output_bands), store)


def masked_rasters(
    corrected: CorrectedScene, mask: SceneMask, steps: Sequence[str]
) -> list[OutputRaster]:
    """Return the rasters of the prepared scene and of its mask.

    Args:
        corrected: The scene's values.
        mask: Where they are clear. All others become NaN.
        steps: Those that the scene has had in this run, for its tag.
    """
    scene = corrected.scene
    scene_bands = imagery_bands(scene.output_bands, scene_tag(scene, steps))
    clear_values = _ClearValues(corrected.values, mask.classes)
    mask_bands = OutputBands(
        descriptions=("state",),
        dtype=np.dtype(np.uint8),
        nodata=0,
        legend=mask_classes.NAME_BY_CODE,
        colours=mask_classes.COLOUR_BY_CODE,
    )
    return [
        OutputRaster(output_files.SCENE, scene.grid, scene_bands, clear_values),
        OutputRaster(output_files.MASK, scene.grid, mask_bands, mask.classes),
    ]


def score_for_mosaic(corrected: CorrectedScene, mask: SceneMask) -> float:
    """Measure a scene's unbroken clear ground and its haze, and return its `mosaic_score`."""
    scene = corrected.scene
    classes = _thumbnail(mask.classes, scene.grid)[0]
    clear = classes <= mask_classes.WATER
    unbroken_of_clear = ndimage.minimum_filter(clear, _UNBROKEN_EDGE).sum() / max(1, clear.sum())

    haze = 0.0
    land = classes == mask_classes.CLEAR_LAND
    if "blue" in scene.output_bands and scene.level != DIGITAL_NUMBERS and land.any():
        blue = _thumbnail(corrected.values, scene.grid)[scene.output_bands.index("blue")]
        haze = float(np.percentile(blue[land], _HAZE_PERCENTILE))
    clear_share = mask.record["clear_share"]
    return priority.mosaic_score(scene, clear_share, clear_share * unbroken_of_clear, haze)


def outline(corrected: CorrectedScene) -> shapely.Geometry:
    """Return the ground that a scene spans, stripes and all, in its own coordinate system."""
    observed = has_flag(corrected.coarse_flags, OBSERVED)
    rows = np.flatnonzero(observed.any(axis=1))
    lefts = observed[rows].argmax(axis=1)
    rights = observed.shape[1] - observed[rows, ::-1].argmax(axis=1)
    corner_cols = np.concatenate([lefts, rights, lefts, rights]) * corrected.coarsening
    corner_rows = np.concatenate([rows, rows, rows + 1, rows + 1]) * corrected.coarsening
    x, y = corrected.scene.grid.transform @ (corner_cols, corner_rows)
    return shapely.multipoints(np.column_stack([x, y])).convex_hull


@dataclass(frozen=True)
class _ClearValues:
    """Reads like a store of the corrected bands, with NaN wherever the ground is not clear."""

    values: BlockStore
    classes: BlockStore

    def read(self, window: Window) -> np.ndarray:
        values = self.values.read(window)
        np.copyto(values, np.nan, where=self.classes.read(window) > mask_classes.WATER)
        return values


def _thumbnail(store: BlockStore, grid: Grid) -> np.ndarray:
    """Return a store's (layer, y, x) values at the pixel centres of a small grid."""
    thumbnail_shape = grid.downsampled(_THUMBNAIL_EDGE).shape
    rows, cols = (
        ((np.arange(count) + 0.5) * length / count).astype(int)
        for count, length in zip(thumbnail_shape, grid.shape, strict=True)
    )
    lines = [store.read(Window(0, row, grid.width, 1))[..., cols] for row in rows.tolist()]
    return np.concatenate(lines, axis=1)
