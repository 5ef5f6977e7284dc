"""The cloud masks of `prepare` on real scenes, and its speed on a generated one.

python benchmarks/preparation.py clouds DATA/scenes
python benchmarks/preparation.py speed [--edge 7000]
"""

import argparse
import json
import shutil
import time
from pathlib import Path

import numpy as np
import rasterio
import simulated_scene
from measuring import measure

from palmap.cli import main

CLOUD_CODE = 3  # in palmap's masks
QA_CLOUD_BIT = 1 << 3
QA_FILL_BIT = 1
# The sun's elevation and azimuth in the two ETM+ scenes, by month and day.
ETM_SUNS = {"0720": (61.4, 125.8), "1125": (26.2, 159.5)}


def run_prepare(out, *overrides):
    """Run `prepare` afresh, and return each scene's record by its name."""
    shutil.rmtree(out, ignore_errors=True)
    main(["prepare", *overrides, f"out={out}"])
    return json.loads((out / "qa.json").read_text())["scenes"]


def read_quality_layer(folder, name):
    file_name = f"{name}_QA_PIXEL.TIF"
    unpacked = list(folder.rglob(file_name))
    packed = [f"/vsitar/{archive}/{file_name}" for archive in folder.rglob(f"{name}.tar")]
    with rasterio.open((unpacked or packed)[0]) as raster:
        return raster.read(1)


def f1(hits, errors):
    return 2 * hits / (2 * hits + errors)


def score_against_quality_layers(source, out, preset):
    """Print how the masks of a folder's scenes agree with the USGS's; return (hits, errors)."""
    overrides = f"data.path={source}", "clouds.qa=false", *cloud_step(preset)
    counts = []
    for name in run_prepare(out, *overrides):
        with rasterio.open(out / "masks" / f"{name}.tif") as raster:
            codes = raster.read(1)
        quality = read_quality_layer(source, name)
        observed = (codes > 0) & (quality & QA_FILL_BIT == 0)
        rule_cloud = codes[observed] == CLOUD_CODE
        usgs_cloud = quality[observed] & QA_CLOUD_BIT > 0
        hits = (rule_cloud & usgs_cloud).sum()
        errors = (rule_cloud != usgs_cloud).sum()
        counts.append((hits, errors))
        print(
            f"{preset}, {name}: cloud in {usgs_cloud.mean():.1%} of {observed.sum()} pixels, "
            f"F1 {f1(hits, errors):.3f}, agreement {np.mean(rule_cloud == usgs_cloud):.3f} (real)"
        )
    return counts


def cloud_step(preset):
    return "steps=clouds", f"clouds.thresholds={preset}"


def benchmark_clouds(arguments):
    scenes = arguments.data.resolve()
    out = arguments.folder / "clouds"
    for preset in ("light", "medium", "heavy"):
        score_against_quality_layers(scenes / "landsat_c2l2_oli_colombia", out, preset)
        counts = score_against_quality_layers(scenes / "landsat_c2_tiny", out, preset)
        hits, errors = np.sum(counts, axis=0)
        print(f"{preset}, the six small scenes: F1 {f1(hits, errors):.3f}")
        for day, (elevation, azimuth) in ETM_SUNS.items():
            scene = f"data.path={scenes}/landsat_etm_july_nov_dem/*{day}*"
            sun = f"sun.elevation={elevation}", f"sun.azimuth={azimuth}"
            (record,) = run_prepare(out, scene, *sun, *cloud_step(preset)).values()
            masked_share = 1 - record["clouds"]["clear_share"]
            print(f"{preset}, ETM+ {record['date']}: {masked_share:.1%} masked")


def time_rewriting(source, folder):
    """Return the seconds of the peer: to read every band, and write it again as it was stored."""
    started = time.perf_counter()
    for path in sorted(source.glob("*_B*.TIF")):
        with rasterio.open(path) as raster:
            values = raster.read()
            profile = raster.profile
        with rasterio.open(folder / "copy.tif", "w", **profile, predictor=2) as raster:
            raster.write(values)
    return time.perf_counter() - started


def benchmark_speed(arguments):
    edge = arguments.edge
    folder = arguments.folder / f"scene{edge}"
    if not (folder / "dem.tif").exists():
        simulated_scene.write(folder, edge)
    shutil.rmtree(folder / "out", ignore_errors=True)
    peer_seconds = time_rewriting(folder / "landsat", folder)
    measured = measure(
        "prepare",
        f"data.path={folder}/landsat",
        f"dem.path={folder}/dem.tif",
        f"reference.path={folder}/reference.tif",
        "memory=4GB",
        f"out={folder}/out",
    )
    seconds, _, peak_bytes = measured
    print(
        f"{edge} by {edge}, 7 bands, every step: {seconds:.0f} s, "
        f"{seconds / peer_seconds:.1f} times reading and rewriting ({peer_seconds:.1f} s); "
        f"peak {peak_bytes / 1e9:.2f} GB (generated)"
    )


CASES = {"clouds": benchmark_clouds, "speed": benchmark_speed}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", choices=CASES)
    parser.add_argument("data", nargs="?", type=Path)
    parser.add_argument("--edge", type=int, default=7000)
    parser.add_argument("--folder", type=Path, default=Path("outputs/benchmarks"))
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    CASES[arguments.case](arguments)
