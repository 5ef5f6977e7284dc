"""Lays each year's prepared scenes over one another, on one grid (LAPAN 2014, section 6.7)."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from rasterio.features import rasterize
from rasterio.windows import Window

from palmap.core.blocks import ChunkLayout
from palmap.core.errors import InputError
from palmap.core.grid import Grid
from palmap.data.bands import sort_bands
from palmap.data.imagery.grids import choose_grid
from palmap.data.imagery.resampling import WindowReader, block_average
from palmap.data.imagery.scene import Layer
from palmap.data.imagery.tiles import check_cube_limits
from palmap.data.rasters.cog import OutputBands
from palmap.data.rasters.files import ProductFile
from palmap.data.rasters.footprints import overlaps, project_shape
from palmap.data.rasters.storage import RasterHeader, read_header
from palmap.data.tables.table import write_table
from palmap.engine.products import OutputRaster, write_rasters
from palmap.engine.runner import Runner, Step
from palmap.engine.store import BlockStore
from palmap.methods.prepare import mask_classes, output_files
from palmap.methods.prepare.inputs.raw_scene import DIGITAL_NUMBERS, THERMAL, RawScene
from palmap.methods.prepare.passes.scene_rasters import imagery_bands
from palmap.methods.prepare.plans import ScenePlan
from palmap.methods.prepare.preparation_tag import mosaic_tag
from palmap.methods.prepare.qa import QaRecord
from palmap.methods.prepare.settings import PrepareSettings
from palmap.methods.prepare.workspace import Workspace

_SCENE_CHUNKS = ChunkLayout(512, 512)
_BLOCK_EDGE = 1024
_MAX_OVERSAMPLING = 64  # a scene's pixels that are read for one of the mosaic's
_SOURCE_BANDS = OutputBands(("date", "scene"), np.dtype(np.uint32), 0)


class PreparedScene(NamedTuple):
    """A scene that passed all its steps.

    Attributes:
        plan: Its description and its year.
        folder: In the cache, with its rasters.
        outline: The ground that it spans, as WKT in its own coordinate system.
        score: The higher it is, the higher the scene lies in its mosaic.
    """

    plan: ScenePlan
    folder: Path
    outline: str
    score: float


def choose_mosaic_grid(scenes: Sequence[RawScene], settings: PrepareSettings) -> Grid | None:
    """Return the grid of all the years' mosaics, or None if the run makes none."""
    dated_scenes = [scene for scene in scenes if scene.date is not None]
    if "mosaic" not in settings.steps_to_run or not dated_scenes:
        return None
    in_numbers = [scene.name for scene in dated_scenes if scene.level == DIGITAL_NUMBERS]
    in_reflectance = [scene.name for scene in dated_scenes if scene.level != DIGITAL_NUMBERS]
    if in_numbers and in_reflectance:
        raise InputError(
            f"{in_numbers[-1]} holds digital numbers, and {in_reflectance[-1]} reflectance, so "
            "they make no mosaic. Add the step toa, or set data.scale."
        )
    grid = choose_grid([scene.grid for scene in dated_scenes], settings.data)
    check_cube_limits("The mosaic", grid, 1)
    return grid


def mosaic_years(
    workspace: Workspace, scenes: Sequence[PreparedScene], ranks: Mapping[str, int], grid: Grid
) -> dict[str, QaRecord]:
    """Write each year's mosaic, and the table of their clear land.

    Args:
        workspace: The run's workers, cache and folder.
        scenes: In any order. Those without a date are left out.
        ranks: By name, the scenes that `mosaic.order` lays on top, whatever their scores.
        grid: Of the mosaics.

    Returns:
        Each mosaic's record, by its year.
    """

    def top_first(prepared: PreparedScene) -> tuple[float, float, str]:
        name = prepared.plan.scene.name
        return ranks.get(name, math.inf), -prepared.score, name

    scenes_by_year = defaultdict(list)
    for prepared in sorted(scenes, key=top_first):
        if prepared.plan.year is not None:
            scenes_by_year[prepared.plan.year].append(prepared)

    records = {}
    for year, year_scenes in sorted(scenes_by_year.items()):
        identity = [repr(grid), [prepared.folder.name for prepared in year_scenes]]
        build = partial(_build_mosaic, workspace.runner, grid, year_scenes, workspace.new_scratch())
        folder, record = workspace.cache.run_once("mosaic", identity, build)
        workspace.publish(folder, output_files.MOSAIC_FILES, str(year))
        records[str(year)] = record
    write_table(workspace.folder / output_files.CLEAR_LAND_TABLE, _clear_land_table(records))
    return records


def _clear_land_table(records: Mapping[str, QaRecord]) -> pd.DataFrame:
    rows = [
        (year, len(record["order"]), record["clear_land_share"]) for year, record in records.items()
    ]
    return pd.DataFrame(rows, columns=["year", "scenes", "clear_land_share"]).round(4)


def _build_mosaic(
    runner: Runner, grid: Grid, scenes: Sequence[PreparedScene], scratch: Path, folder: Path
) -> QaRecord:
    """Write one mosaic into `folder`. Each pixel is from the first scene that has it clear."""
    sources = [_open_source(prepared, number, grid) for number, prepared in enumerate(scenes, 1)]
    headers = [source.header for source in sources]
    bands = sort_bands(
        name for header in headers for name in header.layer_names if THERMAL not in name
    )
    value_store = BlockStore(scratch / "mosaic", len(bands), "float32")
    source_store = BlockStore(scratch / "sources", 2, "uint32")

    step = _MosaicBlock(grid, sources, bands, value_store, source_store)
    windows = _plan_blocks(runner, grid, headers, len(bands))
    spanned_count = water_count = 0
    counts_by_scene = np.zeros(len(sources), np.int64)
    for window, counts in runner.run("Mosaicking", step, windows):
        value_store.mark_written(window)
        source_store.mark_written(window)
        spanned_count += counts.spanned
        water_count += counts.water
        counts_by_scene += counts.by_scene

    tag = mosaic_tag([header.preparation for header in headers])
    rasters = [
        OutputRaster(output_files.MOSAIC, grid, imagery_bands(bands, tag), value_store),
        OutputRaster(output_files.SOURCES, grid, _SOURCE_BANDS, source_store),
    ]
    write_rasters(runner, rasters, scratch / "rasters", folder)
    clear_count = int(counts_by_scene.sum())
    return {
        "pass": clear_count > 0,
        "clear_land_share": (clear_count - water_count) / max(1, spanned_count - water_count),
        "order": [prepared.plan.scene.name for prepared in scenes],
        "pixels": counts_by_scene.tolist(),
    }


def _plan_blocks(
    runner: Runner, grid: Grid, headers: Sequence[RasterHeader], band_count: int
) -> list[Window]:
    pixel_area = grid.transform.determinant
    oversampling = max(abs(pixel_area / header.grid.transform.determinant) for header in headers)
    reading_bytes = (10 * band_count + 60) * np.clip(oversampling, 1, _MAX_OVERSAMPLING)
    pixel_bytes = 8 * band_count + reading_bytes
    return runner.plan_blocks(grid.shape, pixel_bytes, 0, _SCENE_CHUNKS, _BLOCK_EDGE)


class _Source(NamedTuple):
    """A prepared scene, as a mosaic reads it.

    Attributes:
        image: Its bands.
        mask: Its mask.
        headers: Of those two files.
        number: Its place in the mosaic's order, from 1.
        date: As the number YYYYMMDD.
        outline: The ground that it spans, in the mosaic's coordinate system.
    """

    image: ProductFile
    mask: ProductFile
    headers: dict[ProductFile, RasterHeader]
    number: int
    date: int
    outline: shapely.Geometry

    @property
    def header(self) -> RasterHeader:
        return self.headers[self.image]


def _open_source(prepared: PreparedScene, number: int, grid: Grid) -> _Source:
    image = ProductFile(str(prepared.folder / output_files.SCENE))
    mask = ProductFile(str(prepared.folder / output_files.MASK))
    headers = {image: read_header(image), mask: read_header(mask)}
    date = int(str(prepared.plan.scene.date).replace("-", ""))
    outline = shapely.from_wkt(prepared.outline)
    segment_length = outline.length / 100 or 1
    outline = project_shape(outline, headers[image].grid.crs, grid.crs, segment_length)
    return _Source(image, mask, headers, number, date, outline)


class _BlockCounts(NamedTuple):
    """The pixels that the scenes span; of those, the water; and those taken from each scene."""

    spanned: int
    water: int
    by_scene: np.ndarray


@dataclass
class _MosaicBlock(Step[Window, _BlockCounts]):
    """Writes a block's values, with the date and the number of the scene that each came from."""

    grid: Grid
    sources: Sequence[_Source]
    bands: Sequence[str]
    value_store: BlockStore
    source_store: BlockStore

    def __call__(self, window: Window) -> _BlockCounts:
        block = self.grid.subgrid(window)
        values = np.full((len(self.bands), *block.shape), np.nan, np.float32)
        provenance = np.zeros((2, *block.shape), np.uint32)
        dates, scene_numbers = provenance
        water = np.zeros(block.shape, bool)
        overlapping = [source for source in self.sources if overlaps(block, source.header.grid)]
        for source in overlapping:
            empty = scene_numbers == 0
            if not empty.any():
                break
            filled, is_water = self._fill_from(source, window, empty, values)
            dates[filled] = source.date
            scene_numbers[filled] = source.number
            water |= filled & is_water
        self.value_store.write(window, values)
        self.source_store.write(window, provenance)

        spanned = scene_numbers > 0
        if overlapping and not spanned.all():
            outlines = [source.outline for source in overlapping]
            spanned |= rasterize(outlines, block.shape, transform=block.transform) > 0
        by_scene = np.bincount(scene_numbers.ravel(), minlength=len(self.sources) + 1)[1:]
        return _BlockCounts(int(spanned.sum()), int(water.sum()), by_scene)

    def _fill_from(
        self, source: _Source, window: Window, empty: np.ndarray, values: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Copy a scene's clear pixels into the `empty` ones. Return those, and its water."""
        names = source.header.layer_names
        layers = {
            band: Layer(source.image, names.index(band) + 1) for band in self.bands if band in names
        }
        reader = WindowReader(self.grid, window, source.headers, layers.values())
        factor = reader.sampling_factor(layers.values())
        classes = reader.read(Layer(source.mask), factor).filled(0) - 1.0  # from codes to indices
        # Clear land is 0 and water is 1, so their mean is the share of water.
        classes[(classes < mask_classes.CLEAR_LAND) | (classes > mask_classes.WATER)] = np.nan
        water_share = block_average(classes, factor)
        filled = empty & ~np.isnan(water_share)
        if filled.any():
            for band, layer in layers.items():
                image = block_average(reader.read(layer, factor).filled(np.nan), factor)
                np.copyto(values[self.bands.index(band)], image, where=filled)
        return filled, water_share > 0.5
