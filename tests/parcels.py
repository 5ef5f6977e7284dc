"""A landscape of parcels, each with a history that is known."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from palmap.core.grid import Grid
from tests.builders import ORIGIN, UTM, dates_of, write_tif

BANDS = "blue", "red", "nir", "swir2"
# What a year looks like: forest, plantation, bare soil, grass, and a stand of one to three years.
FOREST, PALM = np.array([0.02, 0.02, 0.3, 0.05]), np.array([0.025, 0.03, 0.42, 0.08])
SOIL, GRASS = np.array([0.06, 0.13, 0.25, 0.19]), np.array([0.04, 0.08, 0.3, 0.13])
LOOKS = {"F": FOREST, "P": PALM, "b": SOIL, "g": GRASS}
LOOKS |= {str(age): PALM + (SOIL - PALM) * share for age, share in ((1, 0.7), (2, 0.4), (3, 0.2))}
LOOKS |= {"r": (FOREST + GRASS) / 2, "c": np.array([0.1, 0.12, 0.33, 0.16])}  # regrowth, and haze


class Parcel(NamedTuple):
    """Its looks in each year, as keys of LOOKS, and what `predict` should say of it."""

    looks: str
    history: str
    clearing_year: int = 0
    planting_year: int = 0
    prior_class: str = ""


PARCELS = (
    *[Parcel("FFFFFFFFFFFF", "stable forest")] * 3,
    Parcel("gggggggggggg", "other land"),
    Parcel("PPPPPPPPPPPP", "plantation older than the record"),
    Parcel("FFFb123PPPPP", "forest to plantation", 2004, 2005, "forest"),
    Parcel("ggggg123PPPP", "other land to plantation", 2006, 2006, "other"),
    Parcel("PPPPP123PPPP", "replanting", 2006, 2006, "plantation"),
    Parcel("FFbggggggggg", "cleared without planting", 2003, 0, "forest"),
    Parcel("FFFFFFFFFFFb", "cleared, sequel not yet known", 2012, 0, "forest"),
    Parcel("FbggrrFFFFFF", "regrowth", 2002, 0, "forest"),
    Parcel("FcFFFFFcFFFF", "stable forest"),
)


class Parcels:
    """Twelve years of the parcels, which are strips of 4 by 12 pixels from left to right.

    Attributes:
        values: (date, band, y, x) reflectance.
        points: Labels for the last year alone, on the parcels that never change.
    """

    YEARS = tuple(range(2001, 2013))
    WIDTH = 4

    def __init__(self, folder):
        self.dates = dates_of(self.YEARS, step=61)
        self.years = self.dates.astype("datetime64[Y]").astype(int) + 1970
        self.grid = Grid(UTM, ORIGIN, 12, self.WIDTH * len(PARCELS))
        looks = np.array([[LOOKS[letter] for letter in parcel.looks] for parcel in PARCELS])
        yearly = looks.transpose(1, 2, 0).repeat(self.WIDTH, axis=2)[:, :, None].repeat(12, axis=2)
        rng = np.random.default_rng(0)
        yearly = yearly * rng.normal(1, 0.03, yearly.shape)
        self.values = yearly[self.years - 2001]
        self.values = self.values * rng.normal(1, 0.04, self.values.shape)
        self.cube = self.write(folder / "cube")

        rows, cols = (axis.ravel() for axis in np.mgrid[:12, 2 * self.WIDTH : 5 * self.WIDTH])
        longitude, latitude = self.grid.centres(rows, cols)
        labels = np.array(["forest", "other", "plantation"])[cols // self.WIDTH - 2]
        self.points = folder / "points.csv"
        columns = {"longitude": longitude, "latitude": latitude, "label": labels, "year": 2012}
        pd.DataFrame(columns).to_csv(self.points, index=False)

    def write(self, folder, values=None, years=YEARS):
        """Write some years of these values, or of others of the same shape, as a tile."""
        values = self.values if values is None else values
        selected = np.isin(self.years, years)
        for band, layers in zip(BANDS, values[selected].swapaxes(0, 1), strict=True):
            write_tif(
                folder / f"{band}.tif", layers.astype("float32"), self.dates[selected], np.nan
            )
        return folder

    def by_parcel(self, layer):
        """Return the commonest value of a (y, x) layer in each parcel, where nearly all have it."""
        strips = layer.T.reshape(len(PARCELS), -1)
        commonest = [np.bincount(strip).argmax() for strip in strips]
        assert (strips == np.c_[commonest]).mean() > 0.9
        return commonest
