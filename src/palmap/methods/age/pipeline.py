"""`palmap age`."""

import json
import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from rasterio.windows import Window

from palmap.core.errors import InputError, format_list
from palmap.core.grid import locate_in_grids
from palmap.core.legend import name_key
from palmap.data.bands import ROLES, HasBands
from palmap.data.imagery.composites import composite, times_by_year
from palmap.data.imagery.cube import SceneCube
from palmap.data.imagery.discovery import discover_scenes
from palmap.data.json_files import write_json
from palmap.data.maps.plantation_maps import PlantationMap
from palmap.data.tables.series import SeriesTable, read_series
from palmap.data.tables.table import write_table
from palmap.engine.cells import random_pixels, raster_names, read_pixels
from palmap.engine.compositing import composite_tiles, plan_years
from palmap.engine.job import Job, SkippedTiles, open_job
from palmap.engine.result import RunResult
from palmap.engine.run_folder import run_folder
from palmap.methods.age import evaluation, references
from palmap.methods.age.age_maps import RASTERS, Stands, date_tiles, segment_tiles, within_range
from palmap.methods.age.dating import (
    FIGURES,
    NONE,
    STATUSES,
    YEARS,
    Dating,
    require_ndvi,
    require_scale,
)
from palmap.methods.age.growth_curves import LEAST_YEARS
from palmap.methods.age.likelihood import learn_rates
from palmap.methods.age.settings import AGE, AgeSettings
from palmap.report.run_page import PAGE, add_page

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_FILES = "age.json", "areas.csv", "ages.csv", "summary.json", PAGE
_DRAWN, _LEARNT_FROM, _SHOWN = 200_000, 2000, 6  # pixels


class _Series(NamedTuple):
    """(year, pixel) NDVI, and each pixel's species. References also have their planting year."""

    ndvi: np.ndarray
    species: np.ndarray
    planted: np.ndarray = np.arange(0)


def estimate_stand_age(config: AgeSettings) -> RunResult:
    found = discover_scenes(config.data)
    if isinstance(found, Path):
        with run_folder(AGE, config, _FILES) as folder:
            _date_table(read_series(found, config.data), config, folder)
            add_page(AGE, config, folder)
        return RunResult(folder.parent)
    omissions = SkippedTiles.from_discovery(found, config.on_error)
    with (
        run_folder(AGE, config, (*raster_names(found.cubes, list(RASTERS)), *_FILES)) as folder,
        open_job(config, omissions, folder.parent) as job,
    ):
        _date_imagery(job, found.cubes, config, folder)
        add_page(AGE, config, folder)
    return RunResult(folder.parent, incomplete=omissions.message())


def _ndvi_band(source: HasBands, where: object) -> str:
    """An unnamed lone band is taken to be NDVI."""
    if "ndvi" in source.available_bands or (
        len(source.bands) == 1 and source.bands[0] not in ROLES
    ):
        return "ndvi" if "ndvi" in source.available_bands else source.bands[0]
    raise InputError(
        f"{where} has {format_list(source.bands)}. Stand age needs ndvi, or red and nir."
    )


def _date_imagery(job: Job, cubes: Sequence[SceneCube], config: AgeSettings, folder: Path) -> None:
    source, in_folders, mask = config.data.path, len(cubes) > 1, None
    cubes = job.skipped.remaining(cubes)
    band, *_ = (_ndvi_band(cube, source) for cube in cubes)
    plan = plan_years(cubes, config, config.data.year_start)
    years = list(plan[cubes[0].name])
    dated = np.array([[1 if len(own[year]) else np.nan for own in plan.values()] for year in years])
    require_ndvi(dated, source)
    middle = Window(cubes[0].grid.width // 2, cubes[0].grid.height // 2, 1, 1)
    require_scale(cubes[0].read(middle, np.arange(len(cubes[0].dates))[-5:], [band]), source)
    if config.plantations.path:
        mask = PlantationMap(
            "plantations.path", config.plantations.path, config.plantations.classes
        )
        mask.require_overlap([cube.grid for cube in cubes])
    names = _species(mask.species if mask else (), config)
    points = (
        references.read_references(config.labels, config.data, years)
        if config.labels.path
        else None
    )

    tiles = composite_tiles(job, cubes, plan, [band], config.composite)
    stands, drawn = (
        Stands({t.name: t for t in tiles}, mask),
        random_pixels(tiles, _DRAWN, config.seed),
    )
    require_ndvi(read_pixels(job.runner, tiles, replace(stands, mask=None), drawn)[:-1], source)
    if config.objects:
        stands = Stands({t.name: t for t in segment_tiles(job, tiles, config.segments)}, mask)

    def series_at(pixels: np.ndarray) -> _Series:
        values = read_pixels(job.runner, tiles, stands, pixels)
        return _Series(within_range(values[:-1]), values[-1])

    known = None
    if points is not None:
        pixels = locate_in_grids(
            [t.grid for t in tiles], *points[["longitude", "latitude"]].to_numpy().T
        )
        inside = _placed(pixels[0] >= 0, config)
        known = series_at(pixels[:, inside])._replace(
            planted=points["planting_year"].to_numpy()[inside]
        )
    dating = _settle(years, names, series_at(drawn), known, mask is not None, config, folder)
    areas = date_tiles(job, stands, dating, folder, in_folders)
    named = {
        "status": np.array(STATUSES)[areas["status"]],
        "species": np.array(names)[areas["species"]],
    }
    write_table(folder / "areas.csv", areas.assign(**named).round(4))
    job.write_summary(folder, [tile.name for tile in tiles], {})
    log.info(
        "%.1f ha were planted within the record", areas.query("planting_year > 0")["area_ha"].sum()
    )


def _date_table(table: SeriesTable, config: AgeSettings, folder: Path) -> None:
    if config.plantations.path:
        raise InputError(f"plantations.path needs imagery. Give {table.path} a column species.")
    (sample, ids), values = (
        pd.factorize(table.rows["sample_id"]),
        table.read([_ndvi_band(table, table.path)]),
    )
    dates, time = np.unique(table.dates, return_inverse=True)
    plan = times_by_year(dates, config, config.data.year_start, table.path)
    ndvi = np.full((len(plan), len(ids)), np.nan, np.float32)
    for layer, times in zip(ndvi, plan.values(), strict=True):
        own, year = np.isin(time, times), np.full((len(times), len(ids)), np.nan, np.float32)
        year[times.searchsorted(time[own]), sample[own]] = values[own, 0]
        layer[:] = composite(year, config.composite)
    require_ndvi(ndvi, table.path)
    species, names = pd.factorize(table.rows.groupby(sample)["species"].max())
    every, known = _Series(within_range(ndvi), species), None
    if config.labels.path:
        points = references.read_references(config.labels, config.data, list(plan))
        inside = _placed((at := ids.get_indexer(points["sample_id"])) >= 0, config)
        known = _Series(
            every.ndvi[:, at[inside]],
            species[at[inside]],
            points["planting_year"].to_numpy()[inside],
        )
    dating = _settle(
        list(plan), _species(tuple(names), config), every, known, False, config, folder
    )
    found = pd.DataFrame(dating(*every[:2]))
    found["status"] = np.array([*STATUSES, "too few years"])[found["status"]]
    ages = found[[*YEARS[:1], "age", "status", *FIGURES, *YEARS[1:]]].round(4)
    write_table(folder / "ages.csv", ages.set_axis(ids.rename("sample_id")).reset_index())
    log.info(
        "%s", format_list(f"{name}: {n}" for name, n in found["status"].value_counts().items())
    )


def _species(names: tuple[str, ...], config: AgeSettings) -> tuple[str, ...]:
    if unknown := [n for n in config.growth.species if name_key(n) not in map(name_key, names)]:
        raise InputError(
            f"growth.species names {format_list(unknown)}, but the species are "
            f"{format_list(names) or 'not known'}. Check the names, and plantations.path."
        )
    return names or ("",)


def _placed(inside: np.ndarray, config: AgeSettings) -> np.ndarray:
    if not inside.any():
        raise InputError(f"No point of {config.labels.path} is in {config.data.path}. Check both.")
    if not inside.all():
        log.warning("%d reference points are not in the data, and are left out", (~inside).sum())
    return inside


def _settle(
    years: list[int],
    names: Sequence[str],
    sample: _Series,
    known: _Series | None,
    masked: bool,
    config: AgeSettings,
    folder: Path,
) -> Dating:
    """Calibrate, learn the rates and validate, and write age.json."""
    growth, by_likelihood = config.growth, config.method == "likelihood"
    ranges, held_out = [growth.ranges(name) for name in names], np.arange(0)
    if known:
        held_out = ~(references.for_calibration(known.planted, config.seed) & growth.calibrate)
        starts = np.where(~held_out & (known.planted > 0), known.planted - years[0], -1)
        for index, name in enumerate(names if growth.calibrate else ()):
            own = known.species == index
            if fitted := references.calibrated(known.ndvi[:, own], starts[own], by_likelihood):
                ranges[index] = fitted
            else:
                log.warning(
                    "Too few reference stands to calibrate %s: it keeps its ranges",
                    name or "growth",
                )
    usable = (~np.isnan(sample.ndvi)).sum(axis=0) >= LEAST_YEARS
    rates = [
        learn_rates(
            sample.ndvi[:, np.flatnonzero(usable & (sample.species == index))[:_LEARNT_FROM]].T, own
        )
        for index, own in enumerate(ranges if by_likelihood else ())
    ]
    dating = Dating(years, growth, ranges, rates, masked)
    content = {
        "format_version": FORMAT_VERSION,
        "method": config.method,
        "years": years,
        "species": [
            {"name": name, **own._asdict(), **(rates[index]._asdict() if rates else {})}
            for index, (name, own) in enumerate(zip(names, ranges, strict=True))
        ],
        "validation": known and _validated(dating, known, held_out),
        "examples": _examples(dating, sample),
        "errors": evaluation.with_errors(config.seed).astype(float).round(4).to_dict("list"),
        "false_lows": evaluation.with_false_lows().astype(float).round(4).to_dict("list"),
    }
    write_json(folder / "age.json", content)
    return dating


def _validated(dating: Dating, known: _Series, held_out: np.ndarray) -> dict[str, object] | None:
    found = dating(known.ndvi, known.species)
    if not (judged := held_out & (found["status"] >= NONE)).any():
        return None
    return references.validation(
        known.planted[judged], found["planting_year"][judged], dating.years[-1]
    )


def _examples(dating: Dating, sample: _Series) -> list[dict[str, object]]:
    """Return a few stands of different ages, and one pixel without any."""
    ndvi = sample.ndvi[:, : 10 * _LEARNT_FROM]
    found = pd.DataFrame(dating(ndvi, sample.species[: ndvi.shape[1]]))
    found = (
        found[found["status"] >= NONE].drop_duplicates("planting_year").sort_values("planting_year")
    )
    found = found.iloc[
        np.unique(np.linspace(0, len(found) - 1, _SHOWN).round().astype(int))[: len(found)]
    ]
    columns = found[["planting_year", "a", "b", "r2"]].assign(ndvi=list(ndvi[:, found.index].T))
    return list(json.loads(columns.to_json(orient="records", double_precision=4)))
