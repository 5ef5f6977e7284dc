"""The accuracy of `age` and of the network of `forest`, on simulated landscapes.

    python benchmarks/histories.py [stands] [clearings] [scene] [region] [--folder DIR]

`scene` measures the memory of `age` on 15 years of a Landsat scene's size, and `region` that of
`forest` on 12 years.
"""

import argparse
import shutil
from itertools import product
from pathlib import Path

import numpy as np
import rasterio
import simulated_clearings
import simulated_stands
import torch
from affine import Affine
from measuring import measure
from real_data import run

from palmap.methods.forest_change.network import refine_probabilities
from palmap.methods.forest_change.patchiness import measure_patchiness
from palmap.methods.forest_change.settings import CpnSettings

SEEDS = 0, 1, 2
NODATA = -9999


def write_stack(path, layers, edge):
    """Write (year, y, x) values as scaled integers, repeated over a square of `edge` pixels."""
    years = simulated_stands.YEARS[: len(layers)]
    profile = {
        "driver": "GTiff",
        "width": edge,
        "height": edge,
        "count": len(years),
        "crs": "EPSG:32749",
        "transform": Affine(30, 0, 300_000, 0, -30, 9_900_000),
        "dtype": "int16",
        "nodata": NODATA,
    }
    with rasterio.open(path, "w", **profile, tiled=True, interleave="band", bigtiff="yes") as stack:
        stack.descriptions = list(map(str, years))
        stack.scales = [1e-4] * len(years)
        for band, layer in enumerate(layers, 1):
            stored = np.nan_to_num(layer * 10_000, nan=NODATA).round().astype("int16")
            stack.write(np.pad(stored, (0, edge - len(layer)), "wrap"), band)


def score_stand_ages(folder):
    """Print how well each method finds and dates stands, with objects and without."""
    scores = {case: [] for case in product(("likelihood", "published"), (True, False))}
    for seed in SEEDS:
        ndvi, true_years = simulated_stands.landscape(400, seed)
        write_stack(folder / "ndvi.tif", ndvi, 400)
        for method, objects in scores:
            overrides = f"method={method}", f"objects={objects}", "overwrite=true"
            run("age", f"data.path={folder}/ndvi.tif", *overrides, f"out={folder}/ages")
            with rasterio.open(folder / "ages/planting_year.tif") as raster:
                scores[method, objects].append(simulated_stands.score(raster.read(1), true_years))
    for (method, objects), by_seed in scores.items():
        detected, false_alarms, rmse = (
            f"{column.mean():.3f} ({column.min():.3f} to {column.max():.3f})"
            for column in np.transpose(by_seed)
        )
        print(
            f"{method}, objects={objects}: found {detected}, false alarms {false_alarms}, "
            f"RMSE {rmse} (simulated)"
        )


def score_clearings(_folder):
    """Print how well each network removes false change and dates clearings of each size."""
    networks = {
        "temporal rules alone": CpnSettings(pooling=0, potts=0),
        "experiment=lcca": CpnSettings(pooling=0, potts=0.5, iterations=4),
        "cpn.history=false": CpnSettings(history=False),
        "default": CpnSettings(),
    }
    scenarios = {
        "4 to 24 pixels": {"edge": 700},
        "patchy errors": {"edge": 300, "patchy_errors": True},
        **{f"{side} by {side}": {"edge": 150, "sides": (side, side)} for side in (1, 2, 3)},
    }
    for scenario, options in scenarios.items():
        landscapes = [simulated_clearings.landscape(seed=seed, **options) for seed in SEEDS]
        for network, settings in networks.items():
            scores = []
            for truth, single_date in landscapes:
                probability = refine_probabilities(
                    torch.tensor(single_date),
                    simulated_clearings.YEARS,
                    settings,
                    patchiness=measure_patchiness([single_date]),
                )
                forest = probability.numpy() > 0.5
                scores.append(simulated_clearings.score(forest, truth, single_date))
            fall, dated = np.transpose(scores)
            print(
                f"{scenario}, {network}: false change falls by {fall.mean():.1%}; "
                f"{dated.mean():.1%} dated within a year "
                f"({dated.min():.1%} to {dated.max():.1%}; simulated)"
            )


def measure_age_on_a_scene(folder):
    """Print the time and the peak memory of `age`."""
    write_stack(folder / "scene.tif", simulated_stands.landscape(500, 0)[0], 7000)
    out = folder / "scene"
    shutil.rmtree(out, ignore_errors=True)
    usage = measure("age", f"data.path={folder}/scene.tif", "memory=4GB", f"out={out}")
    print(f"7000 by 7000 pixels, 15 years: {usage.whole:.0f} s, peak {usage.peak / 1e9:.2f} GB")


def measure_forest_on_a_region(folder):
    """Print the time and the peak memory of `forest`, at two sizes."""
    stack = folder / "probabilities.tif"
    out = folder / "region"
    for edge in (1250, 4000):
        write_stack(stack, simulated_clearings.landscape(500, 0)[1], edge)
        shutil.rmtree(out, ignore_errors=True)
        usage = measure("forest", f"maps.path={stack}", "memory=2GB", f"out={out}")
        print(
            f"{edge} by {edge} pixels, 12 years: {usage.work:.0f} s, peak {usage.peak / 1e9:.2f} GB"
        )


CASES = {
    "stands": score_stand_ages,
    "clearings": score_clearings,
    "scene": measure_age_on_a_scene,
    "region": measure_forest_on_a_region,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--folder", type=Path, default=Path("outputs/benchmarks"))
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for name in arguments.cases:
        CASES[name](arguments.folder)
