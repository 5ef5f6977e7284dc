"""Makes the yearly composites of every tile, block by block."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from rasterio.windows import Window

from palmap.core.grid import Grid
from palmap.data.imagery.composites import composite, times_by_year
from palmap.data.imagery.cube import SceneCube
from palmap.data.imagery.years import DatesReader
from palmap.data.rasters.hdf4 import keep_files_open
from palmap.data.settings import CompositeSettings
from palmap.engine.imagery_blocks import group_into_runs
from palmap.engine.job import Job
from palmap.engine.runner import Step
from palmap.engine.store import BlockStore


@dataclass(frozen=True, eq=False)
class YearlyLayers:
    """A tile's float32 layers, with a store for each year."""

    name: str
    grid: Grid
    years: tuple[int, ...]
    stores: tuple[BlockStore, ...]

    def read(self, window: Window) -> np.ndarray:
        """Return (year, layer, y, x), with NaN where there is nothing, also outside the grid."""
        return np.stack([store.read(window) for store in self.stores])

    def mark_written(self, window: Window, years: Collection[int] | None = None) -> None:
        for year, store in zip(self.years, self.stores, strict=True):
            if years is None or year in years:
                store.mark_written(window)

    def identity(self) -> list[object]:
        return [self.name, self.years, str(self.stores[0].folder)]


class _Part(NamedTuple):
    """Years that are read together: each one's store, and which of the dates are its own."""

    reader: DatesReader
    years: list[tuple[BlockStore, np.ndarray]]


@dataclass
class _Composite(Step[tuple[int, Sequence[Window]], None]):
    parts: Sequence[_Part]
    rule: str

    def __call__(self, run: tuple[int, Sequence[Window]]) -> None:
        reader, years = self.parts[run[0]]
        with keep_files_open():
            for window in run[1]:
                values = reader.cube.read(window, reader.times, reader.bands)
                for store, own in years:
                    store.write(window, composite(values[own], self.rule))


def plan_years(
    cubes: Sequence[SceneCube], settings: CompositeSettings, year_start: int | None
) -> dict[str, dict[int, np.ndarray]]:
    """Return the dates of each tile and year. All tiles get the same years."""
    own = {cube.name: times_by_year(cube.dates, settings, year_start, cube.name) for cube in cubes}
    span = range(min(map(min, own.values())), max(map(max, own.values())) + 1)
    return {
        name: {year: times.get(year, np.arange(0)) for year in span} for name, times in own.items()
    }


def composite_tiles(
    job: Job,
    cubes: Sequence[SceneCube],
    plan: Mapping[str, Mapping[int, np.ndarray]],
    bands: Sequence[str],
    rule: str,
) -> list[YearlyLayers]:
    """Return the tiles that could be read."""
    readers = {cube.name: _readers(cube, plan[cube.name], bands) for cube in cubes}
    described = [[reader.identity() for reader in own] for own in readers.values()]
    years = [{year: own.tolist() for year, own in times.items()} for times in plan.values()]
    folder, tiles, parts, runs = (
        job.scratch_folder("composites", [rule, described, years]),
        [],
        list[_Part](),
        [],
    )
    for cube in cubes:
        times = plan[cube.name]
        stores = {
            year: BlockStore(folder / cube.name / str(year), len(bands), "float32")
            for year in times
        }
        tiles.append(YearlyLayers(cube.name, cube.grid, tuple(times), tuple(stores.values())))
        for reader in readers[cube.name]:
            marks = ((stores[year], np.isin(reader.times, times[year])) for year in times)
            parts.append(part := _Part(reader, [(store, own) for store, own in marks if own.any()]))
            fixed, each = reader.memory_needs()
            each += 4 * len(bands) * (4 * len(reader.times) + 8)
            windows = job.runner.plan_blocks(
                cube.grid.shape, each, fixed, reader.chunk_layout(), 1024
            )
            left = job.pending_windows("composites", windows, [store for store, _ in part.years])
            runs += [(len(parts) - 1, run) for run in group_into_runs(reader, left)]
    for (number, done), error in job.runner.run_catching_errors(
        "Compositing", _Composite(parts, rule), runs
    ):
        if error:
            job.skipped.skip(parts[number].reader.cube.name, error)
        for store, _ in () if error else parts[number].years:
            for window in done:
                store.mark_written(window)
    return job.skipped.remaining(tiles)


def _readers(
    cube: SceneCube, times: Mapping[int, np.ndarray], bands: Sequence[str]
) -> list[DatesReader]:
    """Read year by year; or all at once, if years share files that would be decoded again."""
    each = [DatesReader(cube, own, bands) for own in times.values() if len(own)]
    files = [file for reader in each for file in reader.files]
    if len(files) > 2 * len(set(files)):
        return [DatesReader(cube, np.concatenate(list(times.values())), bands)]
    return each
