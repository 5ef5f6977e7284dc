from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

from palmap.methods.accuracy.estimation.comparison import compare_maps, overall_accuracy_and_kappa
from palmap.methods.accuracy.estimation.estimators import Estimate

PRODUCTS = ["map", "broad", "strict"]


class PalmTile(NamedTuple):
    """The paper's figures for one MODIS tile. Lists are by region, or by product."""

    tile_pixels: int
    region_pixels: list[int]
    plantations_in_10000: list[int]
    mill_plantations: int  # of 1,000 samples
    detected_mill_plantations: list[int]
    users_percent: list[float]
    producers_percent: list[float]


PALM_TILES = {
    "h29v09": PalmTile(
        tile_pixels=1_312_112,
        region_pixels=[85_539, 71_801, 77_916, 25_790, 13_471],
        plantations_in_10000=[10_000, 8187, 3900, 4286, 4190],
        mill_plantations=951,
        detected_mill_plantations=[890, 864, 751],
        users_percent=[84.84, 74.26, 92.10],
        producers_percent=[93.59, 90.85, 78.97],
    ),
    "h29v08": PalmTile(
        tile_pixels=1_049_546,
        region_pixels=[20_984, 31_220, 48_567, 11_408, 4948],
        plantations_in_10000=[10_000, 8165, 2637, 5833, 3740],
        mill_plantations=724,
        detected_mill_plantations=[578, 626, 388],
        users_percent=[83.52, 58.83, 88.06],
        producers_percent=[79.83, 86.46, 53.59],
    ),
    "h28v09": PalmTile(
        tile_pixels=1_237_895,
        region_pixels=[60_488, 210_037, 169_565, 67_795, 16_256],
        plantations_in_10000=[10_000, 8416, 3198, 5377, 4833],
        mill_plantations=872,
        detected_mill_plantations=[702, 744, 221],
        users_percent=[80.90, 66.23, 89.06],
        producers_percent=[80.50, 85.32, 25.34],
    ),
}


def ones_then_zeros(ones, length):
    return (np.arange(length) < ones).astype(int)


@pytest.mark.parametrize("tile", PALM_TILES)
def test_palms_comparison_gives_the_recomputed_tables(tile):
    paper = PALM_TILES[tile]
    region_areas = {f"R{i}": pixels for i, pixels in enumerate(paper.region_pixels)}
    region_areas["none"] = paper.tile_pixels - sum(paper.region_pixels)
    region_samples = [
        pd.DataFrame({"stratum": f"R{i}", "reference": ones_then_zeros(count, 10_000)})
        for i, count in enumerate(paper.plantations_in_10000)
    ]
    mill_samples = pd.DataFrame(
        {"stratum": "mills", "reference": ones_then_zeros(paper.mill_plantations, 1000)}
    )
    for product, count in zip(PRODUCTS, paper.detected_mill_plantations, strict=True):
        mill_samples[product] = ones_then_zeros(count, 1000)
    samples = pd.concat([*region_samples, mill_samples], ignore_index=True)

    table = compare_maps(samples, region_areas, []).table()
    percent = 100 * table.set_index(["measure", "class"])["estimate"]
    np.testing.assert_allclose(percent["users_accuracy"][PRODUCTS], paper.users_percent, atol=0.006)
    np.testing.assert_allclose(
        percent["producers_accuracy"][PRODUCTS], paper.producers_percent, atol=0.006
    )
    if tile == "h29v09":
        assert percent["overall_accuracy", "map"] == pytest.approx(97.07, abs=0.005)
        assert percent["kappa", "map"] == pytest.approx(87.3, abs=0.05)


def test_the_errors_of_a_comparison_are_the_spread_of_its_figures():
    draws = np.random.default_rng(0).normal([0.8, 0.7], [0.02, 0.03], (3000, 2))
    estimates = [
        overall_accuracy_and_kappa(Estimate(users, 0.02), Estimate(producers, 0.03), 0.2)
        for users, producers in draws
    ]
    values, standard_errors = np.moveaxis(np.array(estimates), -1, 0)
    np.testing.assert_allclose(standard_errors.mean(axis=0), values.std(axis=0), rtol=0.05)
