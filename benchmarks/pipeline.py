"""Times `palmap predict` from files to COGs, beside a stock pipeline and the machine's floor.

    python benchmarks/pipeline.py [geotiff] [hdf4] [histories] [options] [--size N] [--folder DIR]

The data are simulated. The folder keeps them, about 20 GB, for the next run.
"""

import argparse
import json
import shutil
from pathlib import Path

import floor
import generated_tiles
import rasterio
from measuring import in_turns, measure

# Seconds a turn for palmap, stock, decoding and the products, by which they end about together.
TURNS = {"geotiff": (2, 4.9, 0.6, 0.3), "hdf4": (2, 5.4, 1.2, 0.4)}
# The edge, and the years that differ; the others are links. GeoTIFF has eight times the files to
# look through at the start, and its years must fit the system's cache. HDF4 is slow to write.
TILES = {"geotiff": (1792, 7), "hdf4": (1280, 2)}


def classes_in(out):
    with rasterio.open(next(out.rglob("classes.tif"))) as raster:
        return raster.read()


def prediction(model, imagery, out, *settings):
    shutil.rmtree(out, ignore_errors=True)
    inputs = f"checkpoint={model}", f"data.path={imagery}"
    return "predict", *inputs, "device=cpu", *settings, f"out={out}"


def race(folder, kind, size):
    model = generated_tiles.model(folder) / "model"
    palmap_out = folder / "palmap"
    stock_out = folder / "stock"
    size = size or TILES[kind][0]
    imagery = generated_tiles.tile(folder, kind, size, size, 14, TILES[kind][1])
    small = generated_tiles.tile(folder, kind, 256, 256, 3, 1)
    measure(*prediction(model, small, palmap_out))  # compiles the kernels
    shutil.rmtree(stock_out, ignore_errors=True)
    for file in imagery.iterdir():  # or whoever reads it first would wait for the disk alone
        file.read_bytes()
    peers = ("stock", imagery, model, stock_out), ("decoding", imagery), ("products",)
    jobs = zip(TURNS[kind], (prediction(model, imagery, palmap_out), *peers), strict=True)
    palmap, stock, decoding, products = in_turns([(turn, *job) for turn, job in jobs])
    rate, classes = floor.PRODUCT_FLOPS / products.work, classes_in(palmap_out)
    networks = floor.network_flops(model, palmap_out) / rate
    agreement = (classes == classes_in(stock_out)).mean()
    if agreement < 0.999:
        raise SystemExit(f"The pipelines agree on only {agreement:.2%} of the pixel-years")

    floor_seconds = decoding.work + networks
    print(f"\n{kind}, {size} by {size} pixels, 14 years (simulated)")
    for name, run in (("palmap", palmap), ("stock", stock)):
        print(
            f"  {name:<7}{run.whole:6.1f} s, {run.work:6.1f} s after imports, "
            f"{run.work / classes.size * 1e6:.2f} us a pixel-year, peak {run.peak / 1e9:.2f} GB"
        )
    print(
        f"  floor  {floor_seconds:6.1f} s: decoding {decoding.work:.1f}, networks {networks:.1f}",
        end=" ",
    )
    print(f"at {rate / 1e9:.0f} GFLOP/s")
    for when, palmap_seconds, stock_seconds in zip(
        ("whole process", "after imports"), palmap, stock, strict=False
    ):
        print(
            f"  {when}: {stock_seconds / palmap_seconds:.2f} times as fast as stock (target 2.5), "
            f"{palmap_seconds / floor_seconds:.2f} times the floor (target 1.25)"
        )
    print(f"  the classes agree on {agreement:.4%} of the pixel-years", flush=True)


def histories(folder, size):
    """Time the default beside `experiment=palm`, with the same networks and on the same tile."""
    model = generated_tiles.model(folder, "history") / "model"
    size = size or TILES["geotiff"][0]
    imagery = generated_tiles.tile(folder, "geotiff", size, size, 14, TILES["geotiff"][1])
    small = generated_tiles.tile(folder, "geotiff", 256, 256, 3, 1)
    measure(*prediction(model, small, folder / "palmap"))  # compiles the kernels
    for file in imagery.iterdir():
        file.read_bytes()
    history, palm = in_turns(
        [
            (turn, *prediction(model, imagery, folder / f"by_{name}", f"experiment={name}"))
            for name, turn in (("history", 2.4), ("palm", 2))
        ]
    )
    print(f"\n{size} by {size} pixels, 14 years (simulated)")
    for name, run in (("history", history), ("palm", palm)):
        print(f"  {name:<8}{run.work:6.1f} s after imports, peak {run.peak / 1e9:.2f} GB")
    print(
        f"  histories take {history.work / palm.work:.2f} times as long, after imports", flush=True
    )


def options(folder):
    """Time the accurate recipe and reduced precision, beside the default on the same small tile."""
    imagery, out = generated_tiles.tile(folder, "geotiff", 256, 256, 2, 2), folder / "palmap"
    palm = generated_tiles.model(folder)
    # How long the networks were trained does not change their speed.
    brief = "trainer.max_epochs=1", "trainer.refit_epochs=0", "labels.per_type=200", "hmm.fit=false"
    accurate = generated_tiles.model(folder, "accurate", *brief, "labels.unlabelled_pixels=100")
    cases = {"palm": [palm], "bfloat16": [palm, "precision=bfloat16"], "accurate": [accurate]}
    for name, (model, *settings) in cases.items():
        run = measure(*prediction(model, imagery, out, "hmm.fit=false", *settings))
        changed = json.loads((out / "summary.json").read_text()).get("precision", "")
        print(
            f"{name:<9}{classes_in(out).size / run.work:9,.0f} pixel-years a second {changed}",
            flush=True,
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=["geotiff", "hdf4", "histories", "options"])
    parser.add_argument("--size", type=int)
    parser.add_argument("--folder", type=Path, default=Path("outputs/benchmarks"))
    arguments = parser.parse_args()
    for case in arguments.cases:
        if case == "options":
            options(arguments.folder)
        elif case == "histories":
            histories(arguments.folder, arguments.size)
        else:
            race(arguments.folder, case, arguments.size)
