"""Active learning on three real transfers, and the cost of a query on a simulated tile.

    python benchmarks/transfer.py FOLDER [CASE ...] [--folder DIR]

FOLDER holds the data sets that docs/benchmarks.md describes.
"""

import argparse
import shutil
from pathlib import Path

import generated_tiles
import pandas as pd
from measuring import measure
from real_data import run

FOREST = "model=random_forest", "model.options.trees=60", "repeats=10", "overwrite=true"


def west_and_east(source, longitude, work):
    table, folds = pd.read_csv(source / "series.csv.gz"), pd.read_csv(source / "folds.csv")
    if "class" in folds:
        table["label"] = table["sample_id"].map(folds.set_index("sample_id")["class"])
    west = table["longitude"] < longitude
    table[west].to_csv(work / "west.csv", index=False)
    table[~west].to_csv(work / "east.csv", index=False)
    return f"data.path={work}/west.csv", f"target.path={work}/east.csv"


def show(title, figure, *outs):
    means = pd.concat([pd.read_csv(out / "curve_mean.csv") for out in outs])
    print(f"\n{title} (real data, mean of 10 repeats)")
    for domain, name in (("target", figure), ("source", "overall_accuracy")):
        table = means[means["domain"] == domain].pivot_table(name, "strategy", "labels_added")
        print(f"{domain}: {name}\n{table.round(3).to_string()}", flush=True)


def two_regions(source, longitude, figure, work):
    inputs = *west_and_east(source, longitude, work), *FOREST
    run("adapt", *inputs, "strategy=auto", "budget=100", f"out={work}/auto")
    # The size of a batch does not change what random choice draws. The splits are the same.
    baselines = "strategy=random,weighted_random", "budget=200", "batch=100"
    run("adapt", *inputs, *baselines, f"out={work}/random")
    show(source.name, figure, work / "auto", work / "random")


def atlantic(data, work):
    two_regions(data / "mapbiomas_l8_atlantic_forest", -52, "overall_accuracy", work)


def mato_grosso(data, work):
    two_regions(data / "matogrosso_modis", -56.5, "macro_f1", work)


def continents(data, work):
    europe, america = (
        data / f"gee_tsda_continents/modis_{continent}_ndvi_8day_2011.csv"
        for continent in ("eu", "sa")
    )
    run("adapt", f"data.path={europe}", f"target.path={america}", *FOREST, f"out={work}/all")
    show("Europe to South America", "overall_accuracy", work / "all")


def cost(_, work):
    model, imagery = (
        generated_tiles.model(work.parent),
        generated_tiles.tile(work.parent, "geotiff", 1024, 1024, 1, 1),
    )
    times = {"predict": [], "query": []}
    for command in [*times] * 3:
        shutil.rmtree(work / command, ignore_errors=True)
        inputs = f"checkpoint={model}", f"data.path={imagery}", f"out={work / command}"
        times[command].append(measure(command, *inputs))
    predict, query = (pd.DataFrame(runs).min() for runs in times.values())
    ratio = query / predict
    print(
        f"One simulated year of 1024 by 1024 pixels: a query takes {ratio.whole:.2f} times a "
        f"prediction (target 1.3), and {ratio.work:.2f} after imports; {query.peak / 1e9:.2f} GB"
    )


if __name__ == "__main__":
    cases = {case.__name__: case for case in (atlantic, mato_grosso, continents, cost)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("cases", nargs="*", default=list(cases))
    parser.add_argument("--folder", type=Path, default=Path("outputs/benchmarks"))
    arguments = parser.parse_args()
    for name in arguments.cases:
        (arguments.folder / name).mkdir(parents=True, exist_ok=True)
        cases[name](arguments.data, arguments.folder / name)
