"""The real labelled sets as one classification task each: a series table, and folds.

docs/benchmarks.md says where the sets come from.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

_FOLD_COUNT = 3


class LabelledSet(NamedTuple):
    """A year of observations and one label for each sample.

    Attributes:
        table: A row for each sample and date, as `palmap train` reads it.
        folds: The fold of each sample, by its id. Fold -1 is never scored.
        year_start: The month in which the samples' years start.
    """

    table: pd.DataFrame
    folds: pd.Series
    year_start: int = 1

    @property
    def labels(self):
        return self.table.groupby("sample_id")["label"].first()[self.folds.index]

    def splits(self, size, seed):
        """Yield the ids to train on and to score for each fold; `size` None keeps all to train."""
        for fold in sorted(set(self.folds) - {-1}):
            training = self.labels[self.folds != fold]
            if size is not None:
                training = training.sample(size, random_state=100 * seed + fold).sort_index()
            # palmap refuses a class with fewer than three samples, so no model gets those.
            training = training[training.map(training.value_counts()) >= 3]
            yield training.index, self.folds.index[self.folds == fold]

    def can_spare(self, size):
        """Tell whether every fold has more than `size` samples to train on."""
        return all(len(training) > size for training, _ in self.splits(None, seed=0))


def draw_folds(table, cell_degrees=None):
    """Deal square cells into folds at random; or single samples, if there are no coordinates."""
    samples = table.groupby("sample_id").first()
    units = np.arange(len(samples))
    if cell_degrees:
        cells = samples[["longitude", "latitude"]] // cell_degrees
        units = cells.groupby(["longitude", "latitude"]).ngroup().to_numpy()
    unit_folds = np.random.default_rng(0).permutation(units.max() + 1) % _FOLD_COUNT
    return pd.Series(unit_folds[units], samples.index)


def with_fixed_folds(name, year_start, data):
    folds = pd.read_csv(data / name / "folds.csv", index_col="sample_id")
    table = pd.read_csv(data / name / "series.csv.gz")
    table = table.assign(label=table["sample_id"].map(folds["class"])).dropna(subset="label")
    return LabelledSet(table, folds["fold"], year_start)


def with_drawn_folds(path, year_start, cell_degrees, data):
    table = pd.read_csv(data / path)
    return LabelledSet(table, draw_folds(table, cell_degrees), year_start)


def with_kind_as_label(folder):
    samples = pd.read_csv(folder / "samples.csv", index_col="sample_id")
    table = pd.read_csv(folder / "series.csv.gz", parse_dates=["date"])
    return table.assign(label=table["sample_id"].map(samples["kind"])), samples


def uganda(data):
    """Oil palm or forest in 2024, where every band is observed in that year."""
    table, _ = with_kind_as_label(data / "uganda_forest_to_oil_palm")
    table = table[table["date"].dt.year == 2024]
    has_every_band = table.notna().groupby(table["sample_id"]).transform("any").all(axis=1)
    table = table[has_every_band]
    return LabelledSet(table, draw_folds(table))


def quebec(data):
    """The four kinds of record. Each one's seven years become seven dates of one year."""
    table, samples = with_kind_as_label(data / "quebec_landsat_clearings")
    position = table["date"].dt.year - table["sample_id"].map(samples["first_year"])
    table["date"] = pd.Timestamp("2001-01-20") + pd.to_timedelta(52 * position, unit="D")
    return LabelledSet(table, samples["part"].map({"train": -1, "test": 0}))


def para(data):
    """Forest, or cleared in 2014, or in 2015, from the year up to August 2015."""
    table = pd.read_csv(data / "para_modis_clearing_dates/series.csv.gz")
    in_year = table["date"].between("2014-09-01", "2015-08-31")
    table = table[in_year & (table["label"] != "clear_cut2016")].copy()
    table["label"] = table["label"].replace({"clear_cut2015": "deforestation2015"})
    bands = ["NDVI", "EVI", "RED", "NIR", "BLUE", "MIR"]
    is_clear = (table.pop("RELIABILITY") <= 1) & (table[bands] != -1000).all(axis=1)
    table[bands] = (table[bands] / 10_000).where(is_clear)
    return LabelledSet(table.drop(columns="DAY_OF_YEAR"), draw_folds(table, 0.1), year_start=9)


def continent(name, year):
    path = f"gee_tsda_continents/modis_{name}_ndvi_8day_{year}.csv"
    return partial(with_drawn_folds, path, 1, None)


# Each takes the folder that holds the data.
SETS = {
    "atlantic_forest": partial(with_fixed_folds, "mapbiomas_l8_atlantic_forest", 1),
    "mato_grosso": partial(with_fixed_folds, "matogrosso_modis", 9),
    "pantanal": partial(with_drawn_folds, "mapbiomas_l8_pantanal/series.csv.gz", 1, 0.5),
    "quebec": quebec,
    "sinop": partial(with_drawn_folds, "sinop_modis_cubes/series.csv", 9, 0.01),
    "lucc": partial(with_drawn_folds, "lucc_mt_modis_cube/series.csv.gz", 9, 0.01),
    "uganda": uganda,
    "para": para,
    "europe_2003": continent("eu", 2003),
    "europe_2011": continent("eu", 2011),
    "north_america": continent("na", 2011),
    "south_america": continent("sa", 2011),
}
