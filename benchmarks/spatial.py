"""`experiment=spatial` beside `experiment=palm`, and beside the simplest use of neighbours.

    python benchmarks/spatial.py FOLDER [demo] [crops] [--seeds 11 12 13]

FOLDER holds the real data sets that docs/benchmarks.md describes. All maps are of single years, and
unsieved. The simple rule gives each pixel the commonest of PALM's classes in a square around it.
"""

import time
from dataclasses import replace

import numpy as np
import pandas as pd
from real_data import crops as map_crops
from real_data import run, run_cases
from scipy.ndimage import uniform_filter

from palmap.core.maps import MISSING
from palmap.data.maps.tile_maps import read_maps
from palmap.simulation.demos.scores import score_maps
from palmap.simulation.study import TILE, simulate

EXPERIMENTS = "palm", "spatial"


def majority_filter(maps, edge):
    is_class = maps.classes == np.arange(len(maps.names))[:, None, None, None]
    shares = uniform_filter(is_class.astype(float), (1, 1, edge, edge)) + 1e-3 * is_class
    classes = np.where(maps.classes == MISSING, MISSING, shares.argmax(axis=0))
    return replace(maps, classes=classes.astype(np.uint8))


def demo(_data, work, seed):
    """Train and map the demo's simulated landscape."""
    study, _ = simulate(work / "simulated", 160, seed)
    imagery = f"data.path={study.imagery}", f"seed={seed}", "hmm.enabled=false"
    labels = f"labels.path={study.label_maps}", f"labels.plantation_map={study.plantation_map}"
    maps = {}
    seconds = {}
    for name in EXPERIMENTS:
        start = time.perf_counter()
        keys = f"experiment={name}", "legend=rspo", "species.enabled=false"
        run("train", *imagery, *labels, *keys, f"cache.path={work}/cache", f"out={work / name}")
        seconds[name] = time.perf_counter() - start
        model = f"checkpoint={work / name}", "sieve.enabled=false"
        run("predict", *imagery, *model, f"out={work}/maps_{name}")
        maps[name] = read_maps(work / f"maps_{name}" / TILE / "classes.tif")
    for edge in (3, 5):
        maps[f"palm, majority of {edge} by {edge}"] = majority_filter(maps["palm"], edge)
    scores = {name: score_maps(found, study.classes, "plantation") for name, found in maps.items()}
    table = pd.DataFrame(scores).T[["plantation_f1", "overall_accuracy"]]
    return table.assign(training_seconds=pd.Series(seconds))


def crops(data, work, seed):
    """Train at the even locations of the real Mato Grosso cube, and score the odd ones."""
    figures = {}
    for name in EXPERIMENTS:
        (work / name).mkdir()
        figures[name] = map_crops(data, work / name, seed, f"experiment={name}")
    return pd.DataFrame(figures).T[["single_years"]]


if __name__ == "__main__":
    for name, tables in run_cases(__doc__, [demo, crops], [11, 12, 13]):
        by_seed = pd.concat(tables, names=["seed", "maps"])
        means = by_seed.groupby("maps", sort=False).mean()
        for title, table in ((name, by_seed), ("Mean", means)):
            print(f"\n{title}\n{table.round(4).to_string()}", flush=True)
