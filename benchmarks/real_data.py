"""Accuracy on public data, through the ordinary commands.

    python benchmarks/real_data.py FOLDER [CASE ...] [--seeds 0 1 2]

FOLDER holds the data sets that docs/benchmarks.md describes. The tests call these functions too.
"""

import argparse
import json
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio

from palmap.cli import main as palmap


def run(*arguments):
    if status := palmap([str(argument) for argument in arguments]):
        raise SystemExit(status)


def read(path):
    with rasterio.open(path) as raster:
        return raster.read(), [int(year) for year in raster.descriptions]


def crops(data, work, seed, *settings):
    """Train at the even locations of the Mato Grosso cube, and score the map at the odd ones."""
    source = data / "lucc_mt_modis_cube"
    samples = pd.read_csv(source / "samples.csv")
    even = samples["location_id"] % 2 == 0
    samples[even].to_csv(work / "labels.csv", index=False)
    cube = f"data.path={source / 'cube'}", f"data.dates={source / 'cube/timeline'}", f"seed={seed}"
    labels = "data.year_start=9", f"labels.path={work}/labels.csv"
    run("train", *cube, *labels, *settings, f"out={work}/A")
    run("predict", *cube, f"checkpoint={work}/A/model", f"out={work}/B", "keep_stages=true")

    legend = json.loads((work / "B/legend.json").read_text())
    test = samples[~even].assign(year=lambda rows: rows["start_date"].str[:4].astype(int))
    before = test.assign(year=test["year"] + 1).set_index(["location_id", "year"])["label"]
    rotated = test.join(before.rename("before"), on=["location_id", "year"])
    rotated = (rotated["before"].notna() & (rotated["before"] != rotated["label"])).to_numpy()
    figures = {}
    for name, file in (("single_years", "stages/filtered.tif"), ("accuracy", "classes.tif")):
        classes, years = read(work / "B/cube" / file)
        mapped = classes[test["year"] - years[0], test["row"], test["col"]]
        right = np.array([legend[str(code)] for code in mapped]) == test["label"].to_numpy()
        figures[name] = right.mean()
    return figures | {"after_a_rotation": right[rotated].mean(), "years": len(years)}


def plantations(data, work, seed):
    """Cross-validate on the Atlantic Forest's fixed folds."""
    source = data / "mapbiomas_l8_atlantic_forest"
    inputs = f"data.path={source / 'series.csv.gz'}", f"data.folds={source / 'folds.csv'}"
    start = time.perf_counter()
    run("train", "experiment=palm", *inputs, f"seed={seed}", f"out={work}/A")
    seconds = time.perf_counter() - start
    metrics = json.loads((work / "A/metrics.json").read_text())
    names = "overall_accuracy", "macro_f1", "calibration_error"
    figures = {name: metrics[name] for name in names}
    return figures | {"plantation_f1": metrics["classes"]["plantation"]["f1"], "seconds": seconds}


def clearing(data, work, seed):
    """Train forest against other on the Mato Grosso table, and map the Sinop cube."""
    table, cube = data / "matogrosso_modis/series.csv.gz", data / "sinop_modis_cubes/cube_2000_2017"
    legend = "legend.classes.forest=[Forest]", "legend.rest=other"
    inputs = f"data.path={table}", "data.bands=[ndvi,evi]", "data.year_start=9"
    run("train", *inputs, *legend, f"seed={seed}", f"out={work}/A")
    inputs = f"data.path={cube}", f"data.dates={cube / 'mod13Q1-timeline-2000-2017.csv'}"
    outputs = "keep_stages=true", f"out={work}/B"
    run("predict", *inputs, "data.scale=0.0001", f"checkpoint={work}/A/model", *outputs)

    votes, _ = read(work / "B/cube_2000_2017/stages/filtered.tif")
    classes, years = read(work / "B/cube_2000_2017/classes.tif")
    before, after = (
        (maps[1:-1] != maps[:-2]) & (maps[:-2] == maps[2:]) for maps in (votes, classes)
    )
    forest = dict(zip(years, (classes == 1).mean(axis=(1, 2)), strict=True))
    return {
        "years": len(years),
        "flips_before": before.sum(),
        "flips_removed": 1 - after.sum() / before.sum(),
        **{f"forest_{year}": forest[year] for year in (2002, 2003, 2004)},
    }


def run_cases(description, all_cases, default_seeds):
    """Run the cases that the command line names, and yield each name with its results by seed."""
    cases = {case.__name__: case for case in all_cases}
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", default=list(cases))
    parser.add_argument("--seeds", nargs="+", type=int, default=default_seeds)
    options = parser.parse_args()
    for name in options.cases:
        results = {}
        for seed in options.seeds:
            with tempfile.TemporaryDirectory() as work:
                results[seed] = cases[name](options.folder, Path(work), seed)
        yield name, results


if __name__ == "__main__":
    all_cases = crops, plantations, clearing
    for name, rows in run_cases(__doc__, all_cases, [0, 1, 2]):
        table = pd.DataFrame(rows).T.rename_axis("seed").round(4).to_string()
        print(f"\n{name} (real data)\n{table}\n", flush=True)
