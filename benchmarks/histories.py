"""The accuracy of `age` and of the network of `forest`, on simulated landscapes.

    python benchmarks/histories.py [stands] [clearings] [scene] [region] [--folder DIR]

`scene` measures the memory of `age` on 15 years of a Landsat scene's size, and `region` that of
`forest` on 12 years.
"""

import argparse
import shutil
from pathlib import Path

import numpy as np
import rasterio
import simulated_clearings
import simulated_stands
import torch
from affine import Affine
from measuring import measure
from real_data import run

from palmap.methods.forest_change.network import refine
from palmap.methods.forest_change.settings import CpnSettings

SEEDS = 0, 1, 2


def write_stack(path, ndvi, edge):
    """Repeat (year, y, x) values over a square."""
    years, step = simulated_stands.YEARS[: len(ndvi)], Affine(30, 0, 300_000, 0, -30, 9_900_000)
    with rasterio.open(
        path, "w", "GTiff", edge, edge, len(years), "EPSG:32749", step, "int16", -9999, tiled=True,
        interleave="band", bigtiff="yes",
    ) as raster:  # fmt: skip
        raster.descriptions, raster.scales = list(map(str, years)), [1e-4] * len(years)
        for band, layer in enumerate(ndvi, 1):
            stored = np.nan_to_num(layer * 10_000, nan=-9999).round().astype("int16")
            raster.write(np.pad(stored, (0, edge - len(layer)), "wrap"), band)


def stands(folder):
    cases, scores = [(m, o) for m in ("likelihood", "published") for o in (True, False)], []
    for seed in SEEDS:
        ndvi, true = simulated_stands.landscape(400, seed)
        write_stack(folder / "ndvi.tif", ndvi, 400)
        for method, objects in cases:
            settings = f"method={method}", f"objects={objects}", "overwrite=true"
            run("age", f"data.path={folder}/ndvi.tif", *settings, f"out={folder}/ages")
            with rasterio.open(folder / "ages/planting_year.tif") as raster:
                scores.append(simulated_stands.score(raster.read(1), true))
    for case, own in zip(cases, np.reshape(scores, (3, -1, 3)).swapaxes(0, 1), strict=True):
        found = (f"{c.mean():.3f} ({c.min():.3f} to {c.max():.3f})" for c in own.T)
        print(
            "{}, objects={}: found {}, false alarms {}, RMSE {} (simulated)".format(*case, *found)
        )


def clearings(_):
    networks = {
        "temporal rules alone": CpnSettings(pooling=0, potts=0),
        "experiment=lcca": CpnSettings(pooling=0, potts=0.5, iterations=4),
        "default": CpnSettings(),
    }
    landscapes = {"4 to 24 pixels": (700, {}), "patchy errors": (300, {"patchy_errors": True})}
    landscapes |= {f"{n} by {n}": (150, {"sides": (n, n)}) for n in (1, 2, 3)}
    for title, (edge, options) in landscapes.items():
        made = [simulated_clearings.landscape(edge, seed, **options) for seed in SEEDS]
        for name, settings in networks.items():
            maps = (
                refine(torch.tensor(single), simulated_clearings.YEARS, settings)
                for _, single in made
            )
            fall, dated = np.transpose(
                [
                    simulated_clearings.score(m.numpy() > 0.5, *own)
                    for m, own in zip(maps, made, strict=True)
                ]
            )
            print(
                f"{title}, {name}: false change falls by {fall.mean():.1%}; "
                f"{dated.mean():.1%} dated within a year "
                f"({dated.min():.1%} to {dated.max():.1%}; simulated)"
            )


def scene(folder):
    write_stack(folder / "scene.tif", simulated_stands.landscape(500, 0)[0], 7000)
    shutil.rmtree(folder / "scene", ignore_errors=True)
    found = measure("age", f"data.path={folder}/scene.tif", "memory=4GB", f"out={folder}/scene")
    print(f"7000 by 7000 pixels, 15 years: {found.whole:.0f} s, peak {found.peak / 1e9:.2f} GB")


def region(folder):
    for edge in (1250, 4000):
        write_stack(folder / "chances.tif", simulated_clearings.landscape(500, 0)[1], edge)
        shutil.rmtree(out := folder / "region", ignore_errors=True)
        found = measure("forest", f"maps.path={folder}/chances.tif", "memory=2GB", f"out={out}")
        print(
            f"{edge} by {edge} pixels, 12 years: {found.work:.0f} s, peak {found.peak / 1e9:.2f} GB"
        )


if __name__ == "__main__":
    cases = {case.__name__: case for case in (stands, clearings, scene, region)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=list(cases))
    parser.add_argument("--folder", type=Path, default=Path("outputs/benchmarks"))
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    for name in given.cases:
        cases[name](given.folder)
