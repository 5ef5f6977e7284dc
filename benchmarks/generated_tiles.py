"""Large inputs for the benchmarks: one simulated landscape, repeated. Each is made only once."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import rasterio
from rasterio.windows import Window

from palmap.cli import main as palmap
from palmap.data.rasters import hdf4
from palmap.data.rasters.files import ProductFile
from palmap.data.sensors.modis import MODIS_FILL, MODIS_LAYERS, MODIS_STATE_FILL, MODIS_STATE_LAYER
from palmap.simulation.granules import write_granule
from palmap.simulation.study import TILE, simulate

EDGE, STAGGER = 256, 25
LAYERS = (*MODIS_LAYERS.values(), MODIS_STATE_LAYER)
FILLS = (*[MODIS_FILL] * 7, MODIS_STATE_FILL)


def make_once(path, make):
    if not path.exists():
        shutil.rmtree(draft := path.with_name("draft"), ignore_errors=True)
        draft.mkdir(parents=True)
        make(draft)
        draft.rename(path)
    return path


def study(folder):
    return make_once(folder / "study", lambda draft: simulate(draft, EDGE, seed=0))


def model(folder, experiment="palm", *settings):
    source = study(folder)

    def train(draft):
        inputs = f"data.path={source}/modis", f"labels.path={source}/labels.tif", "legend=rspo"
        options = f"labels.plantation_map={source}/plantations.tif", f"cache.path={folder}/cache"
        if palmap(
            ["train", f"experiment={experiment}", *inputs, *options, *settings, f"out={draft}"]
        ):
            raise SystemExit(1)

    return make_once(folder / experiment, train)


def repeated(image, height, width):
    """Repeat an image so that compression gains nothing from it.

    A repeat is as wide as a GeoTIFF's tile. HDF4 deflates whole rows, so each repeat lies more rows
    below its neighbour than deflate looks back.
    """
    repeats = (np.roll(image, number * STAGGER, axis=0) for number in range(-(-width // EDGE)))
    return np.pad(np.hstack(list(repeats))[:, :width], ((0, height), (0, 0)), "wrap")[:height]


def tile(folder, kind, height, width, years=14, distinct=14):
    """Write MOD09A1 as "geotiff" or "hdf4". Past the `distinct` years, files are linked again."""
    granules = sorted((study(folder) / "modis").glob("*.hdf"))
    source_grid = hdf4.read_grid_header(ProductFile(str(granules[0])))[0]
    grid, first = replace(source_grid, height=height, width=width), 2015 - distinct

    def write(draft, granule):
        year, day = int(granule.name[9:13]), int(granule.name[13:16])
        if year < first:
            return
        images = hdf4.read_layers(ProductFile(str(granule)), LAYERS, Window(0, 0, EDGE, EDGE))
        images = [repeated(image, height, width) for image in images]
        if kind == "hdf4":
            paths = [write_granule(draft, TILE, year, day, grid, np.stack(images[:7]), images[7])]
        else:
            paths = [
                draft / f"MOD09A1.061_{name}_doy{year}{day:03d}_aid0001.tif" for name in LAYERS
            ]
            for path, image, fill in zip(paths, images, FILLS, strict=True):
                with rasterio.open(
                    path, "w", "GTiff", width, height, 1, grid.crs, grid.transform, image.dtype,
                    fill, tiled=True, compress="deflate", zlevel=1,
                ) as raster:  # fmt: skip
                    raster.write(image, 1)
        for linked_year in range(year - distinct, 2014 - years, -distinct):
            for path in paths:
                os.link(
                    path,
                    path.with_name(
                        path.name.replace(f"{year}{day:03d}", f"{linked_year}{day:03d}")
                    ),
                )

    def write_all(draft):
        with ThreadPoolExecutor(1 if kind == "hdf4" else os.cpu_count()) as pool:
            list(pool.map(lambda granule: write(draft, granule), granules))

    return make_once(folder / f"{kind}_{height}_{width}_{years}_{distinct}", write_all)
