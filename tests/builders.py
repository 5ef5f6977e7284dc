"""Small generated inputs."""

import numpy as np
import pandas as pd
import rasterio
from affine import Affine
from rasterio.crs import CRS

from palmap.cli import main
from palmap.core.grid import Grid

UTM, ORIGIN = CRS.from_epsg(32749), Affine(100, 0, 500_000, 0, -100, 9_800_000)
QUICK = (
    "model.hidden=[16,8]",
    "pretrain.epochs=1",
    "trainer.max_epochs=3",
    "trainer.learning_rate=0.02",
)


def palmap(*arguments):
    return main([str(argument) for argument in arguments])


def weights(run):
    return (run / "model/weights.safetensors").read_bytes()


def write_tif(path, array, descriptions=None, nodata=None, transform=ORIGIN, crs=UTM, **options):
    array = np.asarray(array)
    count, height, width = array.shape
    path.parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(
        path, "w", "GTiff", width, height, count, crs, transform, array.dtype, nodata,
        photometric="MINISBLACK", **options,
    ) as raster:  # fmt: skip
        raster.write(array)
        if descriptions is not None:
            raster.descriptions = [str(text) for text in descriptions]
    return path


def read_tif(path):
    with rasterio.open(path) as raster:
        return raster.read()


def dates_of(years, step=16):
    starts = [np.datetime64(f"{year}-01-01") for year in years]
    return np.concatenate([start + np.arange(0, 365, step) for start in starts])


class Estate:
    """Six years of 24 by 24 pixels in which every class is plain to see.

    Forest fills the left, and grass the right. An oil palm estate stands in the middle from the
    start, and a rubber estate replaces forest in 2004. One far pixel is oil palm too. Pixel (0, 0)
    is never observed, pixel (23, 0) not in 2003, and pixel (20, 2) looks like grass in 2002 only.
    """

    YEARS = tuple(range(2001, 2007))
    SPECTRA = (
        ("forest", 0.03, 0.30),
        ("grass", 0.20, 0.20),
        ("oil palm", 0.03, 0.50),
        ("rubber", 0.12, 0.50),
    )
    LEGEND = (
        "legend.classes.plantation=[oil palm,rubber]",
        "legend.classes.forest=[forest]",
        "legend.rest=other",
    )

    def __init__(self, folder):
        self.types = np.zeros((6, 24, 24), dtype=int)
        self.types[:, :, 16:] = 1
        self.types[:, :12, 8:16] = 2
        self.types[3:, 14:22, 6:14] = 3
        self.types[:, 20, 20] = 2
        self.classes = np.array([2, 3, 1, 1])[self.types]
        self.grid = Grid(UTM, ORIGIN, 24, 24)
        self.folder = folder
        self.dates = dates_of(self.YEARS)
        looks = self.types.copy()
        looks[1, 20, 2] = 1
        year = self.dates.astype("datetime64[Y]").astype(int) + 1970 - 2001
        rng = np.random.default_rng(0)
        cloudy = rng.random((len(year), 24, 24)) < 0.3
        cloudy[:, 0, 0] = cloudy[year == 2, 23, 0] = True
        self.bands = {}
        for column, band in ((1, "red"), (2, "nir")):
            values = np.array([row[column] for row in self.SPECTRA])[looks[year]]
            values = np.where(cloudy, -1, values + rng.normal(0, 0.005, values.shape))
            self.bands[band] = values.astype("float32")
        self.cube = self.write_cube(folder / "cube")

        rows, cols = (axis.ravel() for axis in np.mgrid[1:24:2, 1:24:2])
        longitude, latitude = self.grid.centres(rows, cols)
        labels = [self.SPECTRA[kind][0] for kind in self.types[4, rows, cols]]
        self.points = folder / "points.csv"
        columns = {"longitude": longitude, "latitude": latitude, "label": labels, "year": 2005}
        pd.DataFrame(columns).to_csv(self.points, index=False)

    def write_cube(self, folder, change=lambda values: values, bands=("red", "nir")):
        for band in bands:
            values = np.where(self.bands[band] == -1, -1, change(self.bands[band]))
            write_tif(folder / f"{band}.tif", values.astype("float32"), self.dates, nodata=-1)
        return folder
