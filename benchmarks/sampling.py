"""Measures `sample` and `assess` on simulated maps.

python benchmarks/sampling.py [coverage] [speed] [--folder DIR]
"""

import argparse
import shutil
import time
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
from affine import Affine
from measuring import measure
from scipy import ndimage

from palmap.data.settings import LegendSettings, MapSettings
from palmap.methods.accuracy.estimation.assessment import assess
from palmap.methods.accuracy.sampling import drawing
from palmap.methods.accuracy.sampling.frames import ClassFrame
from palmap.methods.accuracy.sampling.unit_index import Inventory
from palmap.methods.accuracy.settings import AccuracySettings

SHARES, SIZE, REPEATS = (0.5, 0.33, 0.15, 0.02), 500, 1000
DESIGNS = [("random", "proportional"), ("systematic", "proportional")] + [
    ("stratified", rule) for rule in ("proportional", "equal", "minimum", "optimal")
]


def landscape(edge, rng):
    """Return patches of four classes, and a map of them whose errors come in patches too."""
    field, error = (ndimage.gaussian_filter(rng.normal(size=(edge, edge)), s) for s in (8, 3))
    noisy = field / field.std() + 0.35 * error / error.std()
    return [
        np.digitize(f, np.quantile(f, np.cumsum(SHARES)[:-1])).astype("uint8") + 1
        for f in (field, noisy)
    ]


def create(path, edge):
    return rasterio.open(
        path, "w", "GTiff", edge, edge, 1, "EPSG:32749", Affine(10, 0, 300_000, 0, -10, 9_900_000),
        "uint8", 0, tiled=True, blockxsize=512, blockysize=512, compress="deflate", zlevel=1,
    )  # fmt: skip


def coverage(folder):
    truth, mapped = landscape(400, rng := np.random.default_rng(0))
    with create(folder / "small.tif", 400) as raster:
        raster.write(mapped, 1)
    frame = ClassFrame(MapSettings(str(folder / "small.tif")), LegendSettings(), 1)
    inventory, true = Inventory(frame), np.bincount(truth.ravel())[1:] / 100
    strata = inventory.strata.rename(columns={"units": "size"})
    print(f"A simulated map, {(truth == mapped).mean():.0%} right; {REPEATS} samples of {SIZE}")
    for design, rule in DESIGNS:
        settings = AccuracySettings(design, SIZE, rule)
        settings.goal.users_accuracy = {"1": 0.9, "2": 0.75, "3": 0.7, "4": 0.7}
        covered = []
        for _ in range(REPEATS):
            units, _ = drawing.draw(inventory, settings, design, rng)
            samples = units.assign(reference=truth[units["row"], units["col"]].astype(str))
            areas = assess(samples, strata, design).table().query("measure == 'area_ha'")
            covered.append(abs(areas["estimate"] - true) <= areas["ci95_half_width"])
        shares = zip(SHARES, np.mean(covered, axis=0), strict=True)
        found = "; ".join(f"{got:.1%} for a class of {share:.0%}" for share, got in shares)
        print(f"  {design}, {rule}: {found}", flush=True)


def speed(folder):
    path, out, edge = folder / "billion.tif", folder / "sample", 31_744
    if not path.exists():
        _, mapped = landscape(1024, np.random.default_rng(0))
        with create(draft := folder / "draft.tif", edge) as raster:
            for top in range(0, edge, 1024):
                raster.write(np.tile(mapped, 31), 1, window=((top, top + 1024), (0, edge)))
        draft.rename(path)
    print(f"A simulated map of {edge**2:,} pixels")
    for settings in ([], ["design=systematic"], ["unit=2"]):
        shutil.rmtree(out, ignore_errors=True)
        started = time.perf_counter()
        with rasterio.Env(GDAL_CACHEMAX=2**26), rasterio.open(path) as raster:
            for top in range(0, edge, 512):
                raster.read(1, window=((top, top + 512), (0, edge)))
        reading = time.perf_counter() - started
        run = measure("sample", f"maps.path={path}", "size=1000", *settings, f"out={out}")
        print(
            f"  {' '.join(settings) or 'stratified'}: {run.whole:.1f} s, {run.work:.1f} s after "
            f"imports, {run.peak / 1e9:.2f} GB. One reading takes {reading:.1f} s, so a pass takes "
            f"{run.work / 2 / reading:.2f} times that (target 2); {run.whole / 2 / reading:.2f} "
            "with imports"
        )
    points = pd.read_csv(out / "samples.csv")
    points.assign(reference=points["map"].shift(fill_value=1)).to_csv(out / "samples.csv")
    inputs = f"samples.path={out}/samples.csv", f"strata.path={out}/strata.csv"
    runs = [measure("assess", *inputs, f"out={out}/assessed").whole for _ in range(3)]
    print(f"  assess on its table: {np.median(runs):.1f} s (target 3)")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=["coverage", "speed"])
    parser.add_argument("--folder", type=Path, default=Path("outputs/benchmarks"))
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    for case in given.cases:
        {"coverage": coverage, "speed": speed}[case](given.folder)
