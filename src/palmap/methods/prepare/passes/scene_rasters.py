"""Takes one scene through its steps, and writes its rasters."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from rasterio.windows import Window
from scipy import ndimage

from palmap.core.grid import Grid
from palmap.data.fingerprint import file_stamps, files_with_sidecars
from palmap.data.json_files import as_json
from palmap.data.maps.masks import AreaMask
from palmap.data.rasters.geotiff import OutputBands
from palmap.data.tables.table import write_table
from palmap.engine.products import OutputRaster, write_rasters
from palmap.engine.runner import Runner
from palmap.engine.store import BlockStore
from palmap.methods.prepare import priority
from palmap.methods.prepare.corrections import clouds
from palmap.methods.prepare.inputs.auxiliary import Aid
from palmap.methods.prepare.inputs.bare_geotiff import DIGITAL
from palmap.methods.prepare.inputs.raw_scene import RawScene
from palmap.methods.prepare.passes import masking, radiometry
from palmap.methods.prepare.passes.reading import Pixels, copy_heights, copy_scene
from palmap.methods.prepare.passes.registering import register
from palmap.methods.prepare.plans import Plan
from palmap.methods.prepare.settings import PrepareSettings
from palmap.methods.prepare.work_cache import Record

# What a scene's folder may hold, and where each goes in the output folder.
FILES = {
    "scene.tif": "scenes/{}.tif",
    "mask.tif": "masks/{}.tif",
    "before.tif": "checks/{}.tif",
    "points.csv": "checks/{}.csv",
}
SHOWN_EDGE = 480  # of the copy that the report shows as "before"
FLOATS = np.dtype(np.float32), np.nan


class Aids(NamedTuple):
    """The files that the steps use. `edits` are the polygons of "add" and "delete"."""

    references: Sequence[RawScene]
    dem: Aid | None
    forest: AreaMask | None
    edits: Mapping[str, AreaMask]


@dataclass(frozen=True)
class _Clear:
    """Reads like a store of the corrected bands, with NaN wherever the ground is not clear."""

    values: BlockStore
    states: BlockStore

    def read(self, window: Window) -> np.ndarray:
        values = self.values.read(window)
        np.copyto(values, np.nan, where=self.states.read(window) > clouds.LAKE)
        return values


def identity_of(plan: Plan, aids: Aids, settings: PrepareSettings) -> list[object]:
    """Return all that a scene's files depend on."""
    sections = "register", "brdf", "terrain", "clouds"
    polygons = settings.terrain.forest, settings.clouds.add, settings.clouds.delete
    return [
        plan.scene.identity(), plan.steps, plan.skipped, _masks_by_qa(settings),
        [asdict(getattr(settings, name)) for name in sections],
        [own.identity() for own in aids.references],
        aids.dem and aids.dem.on(plan.scene.grid).identity(),
        [file_stamps(files_with_sidecars(location, "")) for location in polygons if location],
    ]  # fmt: skip


def prepare_scene(
    runner: Runner, plan: Plan, aids: Aids, settings: PrepareSettings, scratch: Path, folder: Path
) -> Record:
    """Write FILES into `folder`, and return the figures by step. A failed step ends the work."""
    scene, steps = plan.scene, plan.steps
    pixels = copy_scene(runner, scene, scratch)
    if aids.dem and {"register", "terrain", "clouds"} & set(steps):
        pixels.heights = copy_heights(runner, aids.dem, pixels, scratch)
    record: Record = {step: {"pass": True, "skipped": why} for step, why in plan.skipped.items()}
    products = [_before(pixels, scratch)]
    if "register" in steps:
        record["register"], points = register(runner, pixels, aids.references, settings.register)
        write_table(folder / "points.csv", points)
    if all(own["pass"] for own in record.values()):
        rules = _estimate(runner, pixels, steps, aids, settings, record)
        corrected = masking.correct(runner, pixels, rules, scratch)
        states, figures = masking.decide(runner, pixels, corrected, rules, scratch)
        if "clouds" in steps or (rules.qa and "clouds" in record):
            record["clouds"] = record.get("clouds", {}) | figures
        if "terrain" in steps:
            record["terrain"]["shadow_share"] = figures["shares"]["terrain shadow"]
        clear = _Clear(corrected.values, states)
        record |= {
            "merit": _merit(scene, clear, figures["clear_share"]),
            "outline": masking.outline(corrected, scene.grid).wkt,
        }
        legend = dict(enumerate(clouds.STATES, 1))
        done = [step for step in (*scene.done, *steps) if step != "register"]
        bands = OutputBands(scene.written, *FLOATS, preparation=preparation_of(scene, done))
        products += [
            OutputRaster("scene.tif", scene.grid, bands, clear),
            OutputRaster(
                "mask.tif",
                scene.grid,
                OutputBands(("state",), np.dtype(np.uint8), 0, legend),
                states,
            ),
        ]
    write_rasters(runner, products, scratch / "rasters", folder)
    return dict(as_json(record))


def preparation_of(scene: RawScene, steps: Sequence[str]) -> str:
    """Record in a raster what a later run must know of it."""
    said = {name: getattr(scene, name) for name in ("level", "satellite", "sun", "centre")}
    return json.dumps(as_json(said | {"steps": steps}))


def _estimate(
    runner: Runner,
    pixels: Pixels,
    steps: Sequence[str],
    aids: Aids,
    settings: PrepareSettings,
    record: Record,
) -> masking.Rules:
    """Give `pixels` their corrections, add those to the `record`, and return what masks them."""
    scene, kelvin = pixels.scene, None
    if "brdf" in steps:
        record["brdf"] = radiometry.fit_brdf(pixels, settings)
    sample = radiometry.draw_sample(runner, pixels, aids.forest, "terrain" in steps)
    if "toa" in steps:
        record["toa"] = radiometry.judge_toa(scene, sample)
    if "terrain" in steps:
        record["terrain"] = radiometry.fit_terrain(pixels, sample, settings)
    if "clouds" in steps:
        kelvin = radiometry.land_kelvin(scene, sample, settings.clouds.limits)
    qa = scene.has_qa and _masks_by_qa(settings)
    return masking.Rules(
        settings.clouds, "clouds" in steps, "terrain" in steps, qa, aids.edits, kelvin
    )


def _masks_by_qa(settings: PrepareSettings) -> bool:
    return settings.clouds.qa and bool({"clouds", "mosaic"} & set(settings.wanted))


def _before(pixels: Pixels, scratch: Path) -> OutputRaster:
    scene = pixels.scene
    grid, values = _thinned(pixels.values, scene.grid)
    store = BlockStore(scratch / "before", len(scene.written), "float32")
    store.write(grid.window, values[[name in scene.written for name in scene.bands]])
    store.mark_written(grid.window)
    return OutputRaster("before.tif", grid, OutputBands(scene.written, *FLOATS), store)


def _merit(scene: RawScene, clear: _Clear, share: float) -> float:
    states = _thinned(clear.states, scene.grid)[1][0]
    usable, land, haze = states <= clouds.LAKE, states == clouds.LAND, None
    unbroken = ndimage.minimum_filter(usable, 5).sum() / max(1, usable.sum())
    if "blue" in scene.written and scene.level != DIGITAL and land.any():
        blue = _thinned(clear.values, scene.grid)[1][scene.written.index("blue")]
        haze = float(np.percentile(blue[land], 10))
    return priority.merit(scene, share, share * unbroken, haze)


def _thinned(store: BlockStore, grid: Grid) -> tuple[Grid, np.ndarray]:
    small = grid.downsampled(SHOWN_EDGE)
    rows, cols = (
        ((np.arange(few) + 0.5) * many / few).astype(int)
        for few, many in zip(small.shape, grid.shape, strict=True)
    )
    lines = [store.read(Window(0, row, grid.width, 1))[..., cols] for row in rows.tolist()]
    return small, np.concatenate(lines, axis=1)
