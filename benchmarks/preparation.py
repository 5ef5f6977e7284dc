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

CLOUD_CODE, CLOUD_BIT, FILL_BIT = 3, 1 << 3, 1
SUNS = {"0720": (61.4, 125.8), "1125": (26.2, 159.5)}


def prepared(folder, *settings):
    shutil.rmtree(folder, ignore_errors=True)
    main(["prepare", *settings, f"out={folder}"])
    return json.loads((folder / "qa.json").read_text())["scenes"]


def quality_layer(data, name):
    found = [*data.rglob(f"{name}_QA_PIXEL.TIF")]
    packed = (f"/vsitar/{tar}/{name}_QA_PIXEL.TIF" for tar in data.rglob(f"{name}.tar"))
    with rasterio.open(found[0] if found else next(packed)) as raster:
        return raster.read(1)


def f1(hits, wrong):
    return 2 * hits / (2 * hits + wrong)


def clouds(given):
    data, out = given.data.resolve(), given.folder / "clouds"
    for thresholds in ("light", "medium", "heavy"):
        settings, counts = ("steps=clouds", f"clouds.thresholds={thresholds}"), {}
        for source in ("landsat_c2l2_oli_colombia", "landsat_c2_tiny"):
            for name in prepared(out, f"data.path={data / source}", "clouds.qa=false", *settings):
                with rasterio.open(out / "masks" / f"{name}.tif") as raster:
                    states, quality = raster.read(1), quality_layer(data / source, name)
                seen = (states > 0) & (quality & FILL_BIT == 0)
                ours, theirs = states[seen] == CLOUD_CODE, quality[seen] & CLOUD_BIT > 0
                counts[name] = (ours & theirs).sum(), (ours != theirs).sum()
                print(
                    f"{thresholds}, {name}: cloud in {theirs.mean():.1%} of {seen.sum()} pixels, "
                    f"F1 {f1(*counts[name]):.3f}, agreement {np.mean(ours == theirs):.3f} (real)"
                )
        print(
            f"{thresholds}, the six small scenes: F1 {f1(*np.sum([*counts.values()][1:], 0)):.3f}"
        )
        for day, (elevation, azimuth) in SUNS.items():
            scene = f"data.path={data}/landsat_etm_july_nov_dem/*{day}*"
            sun = f"sun.elevation={elevation}", f"sun.azimuth={azimuth}"
            (own,) = prepared(out, scene, *sun, *settings).values()
            print(
                f"{thresholds}, ETM+ {own['date']}: {1 - own['clouds']['clear_share']:.1%} masked"
            )


def rewrite(source, folder):
    """The peer: read every band, and write it again as it was stored."""
    started = time.perf_counter()
    for path in sorted(source.glob("*_B*.TIF")):
        with rasterio.open(path) as raster:
            values, profile = raster.read(), raster.profile
        with rasterio.open(folder / "copy.tif", "w", **profile, predictor=2) as raster:
            raster.write(values)
    return time.perf_counter() - started


def speed(given):
    folder = given.folder / f"scene{given.edge}"
    if not (folder / "dem.tif").exists():
        simulated_scene.write(folder, given.edge)
    shutil.rmtree(folder / "out", ignore_errors=True)
    peer = rewrite(folder / "landsat", folder)
    aids = f"dem.path={folder}/dem.tif", f"reference.path={folder}/reference.tif"
    found = measure(
        "prepare", f"data.path={folder}/landsat", *aids, "memory=4GB", f"out={folder}/out"
    )
    print(
        f"{given.edge} by {given.edge}, 7 bands, every step: {found.whole:.0f} s, "
        f"{found.whole / peer:.1f} times reading and rewriting ({peer:.1f} s); "
        f"peak {found.peak / 1e9:.2f} GB (generated)"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case", choices=("clouds", "speed"))
    parser.add_argument("data", nargs="?", type=Path)
    parser.add_argument("--edge", type=int, default=7000)
    parser.add_argument("--folder", type=Path, default=Path("outputs/benchmarks"))
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    {"clouds": clouds, "speed": speed}[given.case](given)
