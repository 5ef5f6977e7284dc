"""Lays a year's prepared scenes over one another, on one grid."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely
from rasterio.features import rasterize
from rasterio.windows import Window

from palmap.core.blocks import ChunkLayout
from palmap.core.grid import Grid
from palmap.data.bands import sort_bands
from palmap.data.imagery.resampling import WindowReader, block_average
from palmap.data.imagery.scene import Layer
from palmap.data.rasters.files import ProductFile
from palmap.data.rasters.footprints import overlaps, project_shape
from palmap.data.rasters.geotiff import OutputBands
from palmap.data.rasters.storage import RasterHeader, read_header
from palmap.engine.products import OutputRaster, write_rasters
from palmap.engine.runner import Runner, Step
from palmap.engine.store import BlockStore
from palmap.methods.prepare.corrections import clouds
from palmap.methods.prepare.inputs.raw_scene import THERMAL
from palmap.methods.prepare.passes.scene_rasters import FLOATS
from palmap.methods.prepare.work_cache import Record

FILES = {"mosaic.tif": "mosaics/{}.tif", "sources.tif": "sources/{}.tif"}


class Prepared(NamedTuple):
    """A scene's folder, and the ground that it spans, as WKT in its own coordinate system."""

    name: str
    date: np.datetime64
    folder: Path
    outline: str


class _Part(NamedTuple):
    image: ProductFile
    mask: ProductFile
    day: int
    outline: shapely.Geometry


@dataclass
class _Lay(Step[Window, np.ndarray]):
    grid: Grid
    parts: Sequence[_Part]
    headers: dict[ProductFile, RasterHeader]
    bands: Sequence[str]
    stores: tuple[BlockStore, BlockStore]

    def __call__(self, window: Window) -> np.ndarray:
        """Return the pixels that the scenes span, of those the water, and those from each scene."""
        here = self.grid.subgrid(window)
        values = np.full((len(self.bands), *here.shape), np.nan, np.float32)
        sources, water = np.zeros((2, *here.shape), np.uint32), np.zeros(here.shape, bool)
        near = [p for p in self.parts if overlaps(here, self.headers[p.image].grid)]
        for part in near:
            if not (lacking := sources[1] == 0).any():
                break
            names = self.headers[part.image].names
            layers = {n: Layer(part.image, names.index(n) + 1) for n in self.bands if n in names}
            reader = WindowReader(self.grid, window, self.headers, layers.values())
            factor = reader.factor(layers.values())
            states = reader.read(Layer(part.mask), factor).filled(0) - 1.0
            wet = block_average(
                np.where((states < 0) | (states > clouds.LAKE), np.nan, states), factor
            )
            if not (taken := lacking & ~np.isnan(wet)).any():
                continue
            for name, layer in layers.items():
                image = block_average(reader.read(layer, factor).filled(np.nan), factor)
                np.copyto(values[self.bands.index(name)], image, where=taken)
            sources[0][taken], sources[1][taken] = part.day, self.parts.index(part) + 1
            water |= taken & (wet > 0.5)
        spanned = sources[1] > 0
        if near and not spanned.all():
            spanned |= (
                rasterize([p.outline for p in near], here.shape, transform=here.transform) > 0
            )
        for store, own in zip(self.stores, (values, sources), strict=True):
            store.write(window, own)
        counts = np.bincount(sources[1].ravel(), minlength=len(self.parts) + 1)[1:]
        return np.r_[spanned.sum(), water.sum(), counts]


def mosaic(
    runner: Runner, grid: Grid, scenes: Sequence[Prepared], scratch: Path, folder: Path
) -> Record:
    """Write FILES into `folder`. Each pixel is from the first of the scenes that has it clear."""
    parts, headers = [], dict[ProductFile, RasterHeader]()
    for _, date, home, outline in scenes:
        image, mask = (ProductFile(str(home / name)) for name in ("scene.tif", "mask.tif"))
        headers |= {image: read_header(image), mask: read_header(mask)}
        shape = shapely.from_wkt(outline)
        shape = project_shape(shape, headers[image].grid.crs, grid.crs, shape.length / 100 or 1)
        parts.append(_Part(image, mask, int(str(date).replace("-", "")), shape))
    images = [headers[part.image] for part in parts]
    bands = sort_bands(name for own in images for name in own.names if THERMAL not in name)
    stores = (
        BlockStore(scratch / "mosaic", len(bands), "float32"),
        BlockStore(scratch / "sources", 2, "uint32"),
    )
    finest = max(abs(grid.transform.determinant / own.grid.transform.determinant) for own in images)
    pixel_bytes = 8 * len(bands) + (10 * len(bands) + 60) * np.clip(finest, 1, 64)
    windows = runner.plan_blocks(grid.shape, pixel_bytes, 0, ChunkLayout(512, 512), 1024)
    counts = np.zeros(len(parts) + 2, np.int64)
    for window, own in runner.run("Mosaicking", _Lay(grid, parts, headers, bands, stores), windows):
        counts += own
        for store in stores:
            store.mark_written(window)
    said = [json.loads(own.preparation) for own in images]
    common = {
        key: said[0][key] if all(o[key] == said[0][key] for o in said) else None for key in said[0]
    }
    common["steps"] = [step for step in said[0]["steps"] if all(step in o["steps"] for o in said)]
    products = [
        OutputRaster(
            "mosaic.tif", grid, OutputBands(bands, *FLOATS, None, json.dumps(common)), stores[0]
        ),
        OutputRaster(
            "sources.tif", grid, OutputBands(("date", "scene"), np.dtype(np.uint32), 0), stores[1]
        ),
    ]
    write_rasters(runner, products, scratch / "rasters", folder)
    spanned, water, *taken = counts.tolist()
    return {
        "pass": sum(taken) > 0,
        "clear_land_share": (sum(taken) - water) / max(1, spanned - water),
        "order": [scene.name for scene in scenes],
        "pixels": taken,
    }
