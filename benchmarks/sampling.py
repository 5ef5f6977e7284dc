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
from palmap.methods.accuracy.estimation.assessment import assess_map
from palmap.methods.accuracy.sampling.designs import draw_units
from palmap.methods.accuracy.sampling.frames import ClassFrame
from palmap.methods.accuracy.sampling.unit_index import UnitIndex
from palmap.methods.accuracy.settings import AccuracySettings

CLASS_SHARES = 0.5, 0.33, 0.15, 0.02
SAMPLE_SIZE = 500
REPEATS = 1000
DESIGNS_AND_ALLOCATIONS = [
    ("random", "proportional"),
    ("systematic", "proportional"),
    ("stratified", "proportional"),
    ("stratified", "equal"),
    ("stratified", "minimum"),
    ("stratified", "optimal"),
]
PIXELS_PER_HA = 100
CHUNK_EDGE = 512
SMALL_EDGE = 400
# The large map repeats one pattern, to about a billion pixels.
PATTERN_EDGE = 1024
LARGE_EDGE = 31 * PATTERN_EDGE


def simulate_landscape(edge, rng):
    """Return patches of four classes, and a map of them whose errors come in patches too."""
    signal = ndimage.gaussian_filter(rng.normal(size=(edge, edge)), 8)
    error = ndimage.gaussian_filter(rng.normal(size=(edge, edge)), 3)
    noisy_signal = signal / signal.std() + 0.35 * error / error.std()
    return cut_into_classes(signal), cut_into_classes(noisy_signal)


def cut_into_classes(surface):
    """Return codes from 1, which cover CLASS_SHARES of the surface."""
    thresholds = np.quantile(surface, np.cumsum(CLASS_SHARES)[:-1])
    return np.digitize(surface, thresholds).astype("uint8") + 1


def create_map(path, edge):
    """Open a square class map of 10 m pixels for writing."""
    return rasterio.open(
        path,
        "w",
        driver="GTiff",
        width=edge,
        height=edge,
        count=1,
        crs="EPSG:32749",
        transform=Affine(10, 0, 300_000, 0, -10, 9_900_000),
        dtype="uint8",
        nodata=0,
        tiled=True,
        blockxsize=CHUNK_EDGE,
        blockysize=CHUNK_EDGE,
        compress="deflate",
        zlevel=1,
    )


def measure_coverage(folder):
    """Print how often each design's 95 % intervals hold the true areas."""
    rng = np.random.default_rng(0)
    truth, mapped = simulate_landscape(SMALL_EDGE, rng)
    path = folder / "small.tif"
    with create_map(path, SMALL_EDGE) as raster:
        raster.write(mapped, 1)
    index = UnitIndex(ClassFrame(MapSettings(str(path)), LegendSettings(), unit_edge=1))
    true_areas_ha = np.bincount(truth.ravel())[1:] / PIXELS_PER_HA
    accuracy = (truth == mapped).mean()
    print(f"A simulated map, {accuracy:.0%} right; {REPEATS} samples of {SAMPLE_SIZE}")

    for design, allocation in DESIGNS_AND_ALLOCATIONS:
        settings = AccuracySettings(design=design, size=SAMPLE_SIZE, allocation=allocation)
        settings.goal.users_accuracy = {"1": 0.9, "2": 0.75, "3": 0.7, "4": 0.7}
        is_covered = []
        for _ in range(REPEATS):
            units = draw_units(index, design, settings, rng).units
            samples = units.assign(reference=truth[units["row"], units["col"]].astype(str))
            areas = assess_map(samples, index.strata, design).table().query("measure == 'area_ha'")
            is_covered.append(abs(areas["estimate"] - true_areas_ha) <= areas["ci95_half_width"])
        coverages = "; ".join(
            f"{coverage:.1%} for a class of {share:.0%}"
            for share, coverage in zip(CLASS_SHARES, np.mean(is_covered, axis=0), strict=True)
        )
        print(f"  {design}, {allocation}: {coverages}", flush=True)


def write_large_map(path):
    _, pattern = simulate_landscape(PATTERN_EDGE, np.random.default_rng(0))
    strip = np.tile(pattern, LARGE_EDGE // PATTERN_EDGE)
    draft = path.with_name("draft.tif")
    with create_map(draft, LARGE_EDGE) as raster:
        for top in range(0, LARGE_EDGE, PATTERN_EDGE):
            raster.write(strip, 1, window=((top, top + PATTERN_EDGE), (0, LARGE_EDGE)))
    draft.rename(path)


def time_reading(path):
    """Return the seconds that it takes only to decode the large map."""
    started = time.perf_counter()
    with rasterio.Env(GDAL_CACHEMAX=2**26), rasterio.open(path) as raster:
        for top in range(0, LARGE_EDGE, CHUNK_EDGE):
            raster.read(1, window=((top, top + CHUNK_EDGE), (0, LARGE_EDGE)))
    return time.perf_counter() - started


def measure_speed(folder):
    """Print the time of `sample`, whose two passes read a large map, and of `assess` on a table."""
    path = folder / "billion.tif"
    out = folder / "sample"
    if not path.exists():
        write_large_map(path)
    print(f"A simulated map of {LARGE_EDGE**2:,} pixels")
    for overrides in ([], ["design=systematic"], ["unit=2"]):
        shutil.rmtree(out, ignore_errors=True)
        reading_s = time_reading(path)
        run = measure("sample", f"maps.path={path}", "size=1000", *overrides, f"out={out}")
        print(
            f"  {' '.join(overrides) or 'stratified'}: {run.whole:.1f} s, {run.work:.1f} s after "
            f"imports, {run.peak / 1e9:.2f} GB. One reading takes {reading_s:.1f} s, so a pass "
            f"takes {run.work / 2 / reading_s:.2f} times that (target 2); "
            f"{run.whole / 2 / reading_s:.2f} with imports"
        )

    points = pd.read_csv(out / "samples.csv")
    points.assign(reference=points["map"].shift(fill_value=1)).to_csv(out / "samples.csv")
    inputs = f"samples.path={out}/samples.csv", f"strata.path={out}/strata.csv"
    durations_s = [measure("assess", *inputs, f"out={out}/assessed").whole for _ in range(3)]
    print(f"  assess on its table: {np.median(durations_s):.1f} s (target 3)")


CASES = {"coverage": measure_coverage, "speed": measure_speed}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--folder", type=Path, default=Path("outputs/benchmarks"))
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for case in arguments.cases:
        CASES[case](arguments.folder)
