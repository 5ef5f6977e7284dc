"""`palmap forest`."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from palmap.core.errors import InputError, format_list
from palmap.core.legend import name_key
from palmap.data.bands import require_model_bands, select_bands, slug, sort_bands
from palmap.data.fingerprint import digest_of
from palmap.data.imagery.cube import SceneCube
from palmap.data.imagery.discovery import discover_scenes
from palmap.data.json_files import read_json, write_json
from palmap.data.labels.places import read_labelled_shapes
from palmap.data.labels.zones import read_outline, read_zones
from palmap.data.maps.class_maps import find_maps
from palmap.data.maps.map_sets import TileMaps, find_probability_maps, group_maps_by_tile
from palmap.data.maps.masks import AreaMask
from palmap.data.maps.plantation_maps import PlantationMap
from palmap.data.paths import existing_file, require_setting
from palmap.data.tables.table import write_table
from palmap.data.text import read_text
from palmap.engine.cells import raster_names
from palmap.engine.compositing import YearlyLayers, composite_tiles, plan_years
from palmap.engine.job import Job, SkippedTiles, open_job
from palmap.engine.result import RunResult
from palmap.engine.run_folder import run_folder
from palmap.methods.forest_change.change import NO_DATA
from palmap.methods.forest_change.products import (
    RASTERS,
    Context,
    monitor_tiles,
    write_in_degrees,
)
from palmap.methods.forest_change.settings import FOREST, ForestChangeSettings
from palmap.methods.forest_change.single_date import passes as forest_base
from palmap.methods.forest_change.single_date.rules import parse_rules, read_rules, rules_text
from palmap.report.run_page import PAGE, add_page

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
_RULES = "thresholds.yaml"
_FILES = "areas.csv", "conversion.csv", "forest.json", "summary.json", _RULES, PAGE


def monitor_forest(config: ForestChangeSettings) -> RunResult:
    tiles: Sequence[SceneCube] | Sequence[TileMaps]
    if config.maps.path:
        if given := [key for key in ("data", "labels", "thresholds") if getattr(config, key).path]:
            raise InputError(f"maps.path holds probabilities already. Leave {given[0]}.path out.")
        tiles = maps = find_probability_maps(config.maps, config.base.forest)
        omissions = SkippedTiles(config.on_error == "skip")
    else:
        require_setting(
            config.data.path, "data.path", "yearly imagery (or probabilities, as maps.path)"
        )
        if isinstance(found := discover_scenes(config.data), Path):
            raise InputError(f"data.path: {found} is a table, and `palmap forest` maps imagery.")
        tiles = cubes = found.cubes
        omissions = SkippedTiles.from_discovery(found, config.on_error)
    context, rasters = _context(tiles, config), raster_names(tiles, RASTERS)
    products = *rasters, *(f"geographic/{name}" for name in rasters), *_FILES
    with (
        run_folder(FOREST, config, products) as folder,
        open_job(config, omissions, folder.parent) as job,
    ):
        _keep_edits(folder.parent / _RULES, config)
        figures: dict[str, Any] = {}
        if config.maps.path:
            _check_years(sorted({year for own in maps for year in own.years}), config)
            single = forest_base.from_maps(job, maps, config.maps.scale, folder.name)
        else:
            single, figures = _classify(job, omissions.remaining(cubes), context, config, folder)
        areas, written = monitor_tiles(job, single, config.cpn, context, folder, len(tiles) > 1)
        if config.geographic:
            write_in_degrees(job.runner, written, folder)
        _write_areas(areas, single[0].years, config, folder)
        content = {"format_version": FORMAT_VERSION, "years": single[0].years, "zones": figures}
        if figures:
            content["thresholds_digest"] = digest_of(read_text(folder / _RULES))
        write_json(folder / "forest.json", content)
        job.write_summary(folder, [tile.name for tile in single], {})
        add_page(FOREST, config, folder)
    return RunResult(folder.parent, incomplete=omissions.message())


def _keep_edits(path: Path, config: ForestChangeSettings) -> None:
    """Refuse to replace thresholds that an operator has changed, unless they are the input."""
    fed = (
        config.thresholds.path
        and Path(config.thresholds.path).expanduser().resolve() == path.resolve()
    )
    if fed or config.overwrite or not path.exists():
        return
    written = read_json(path.with_name("forest.json")).get("thresholds_digest")
    if written != digest_of(read_text(path)):
        raise InputError(f"{path} was edited. Give it as thresholds.path, with another out.")


def _context(
    tiles: Sequence[SceneCube] | Sequence[TileMaps], config: ForestChangeSettings
) -> Context:
    zones, plantations = read_zones(config.zones), None
    if config.plantations.path:
        plantations = PlantationMap(
            "plantations.path", config.plantations.path, config.plantations.classes
        )
        plantations.require_overlap([tile.grid for tile in tiles])
    masks = [AreaMask(f"masks.{name}", path) for name, path in vars(config.masks).items() if path]
    return Context(
        {tile.name: zones.projected_to(tile.grid) for tile in tiles} if zones else None,
        plantations,
        masks,
    )


def _check_years(years: Sequence[int], config: ForestChangeSettings) -> None:
    asked: dict[str, Sequence[object]] = {
        "cpn.by_year": list(config.cpn.by_year),
        "base.year": [config.base.year],
        "base.others": config.base.others,
    }
    for key, own in asked.items():
        if absent := [year for year in own if year and str(year) not in map(str, years)]:
            raise InputError(
                f"{key} has {format_list(absent)}, and the data have {format_list(years, 50)}."
            )
    if len(years) > NO_DATA:
        raise InputError(f"The data have {len(years)} years, and the limit here is {NO_DATA}.")
    if gaps := sorted(set(range(years[0], years[-1])) - set(years)):
        log.warning(
            "There are no data in %s. The network steps over those years", format_list(gaps, 20)
        )


def _classify(
    job: Job,
    cubes: Sequence[SceneCube],
    context: Context,
    config: ForestChangeSettings,
    folder: Path,
) -> tuple[list[YearlyLayers], dict[str, Any]]:
    data, path, year_start = config.data, config.thresholds.path, config.data.year_start or 1
    given = read_rules(existing_file(path, "thresholds.path")) if path else {}
    if not given:
        require_setting(config.labels.path, "labels.path", "training polygons (or thresholds.path)")
    bands = select_bands(cubes, data.bands, data.path) if config.labels.path else ()
    bands = sort_bands([*bands, *(band for rule in given.values() for band in rule.bands)])
    for cube in cubes:
        require_model_bands(cube, bands, data.path)
    plan = plan_years(cubes, config, data.year_start)
    years = [year for year in plan[cubes[0].name] if any(len(own[year]) for own in plan.values())]
    _check_years(years, config)
    plan = {name: {year: own[year] for year in years} for name, own in plan.items()}
    sites = _sites(cubes, config) if config.labels.path else None
    regions = config.matching.regions and read_outline(
        existing_file(config.matching.regions, "matching.regions")
    )
    dated = config.subzones.path
    subzones = group_maps_by_tile(find_maps(dated, "subzones.path"), dated) if dated else []

    tiles = {tile.name: tile for tile in composite_tiles(job, cubes, plan, bands, config.composite)}
    if sites is not None:  # a tile that is left out shifts the numbers of those after it
        number = {cubes.index(cube): n for n, cube in enumerate(job.skipped.remaining(cubes))}
        sites = (
            sites.assign(tile=sites["tile"].map(number)).dropna(subset="tile").astype({"tile": int})
        )
    scenery = forest_base.Scenery(tiles, bands, context.zones, subzones)
    rules, figures = forest_base.fit_rules(
        job, scenery, given, sites, regions or None, config, year_start, config.seed
    )
    (folder / _RULES).write_text(text := rules_text(rules), encoding="utf-8")
    for zone, own in figures.items():
        if own.get("held_out_accuracy") is not None:
            log.info(
                "%s: %.3f of the pixels of held-out sites are right", zone, own["held_out_accuracy"]
            )
    # The maps follow the file as it is written, so that feeding it back changes nothing.
    return forest_base.from_rules(
        job, scenery, parse_rules(text, folder / _RULES), folder.name
    ), figures


def _sites(cubes: Sequence[SceneCube], config: ForestChangeSettings) -> pd.DataFrame:
    places = read_labelled_shapes(
        existing_file(str(config.labels.path), "labels.path"), config.data, config.labels
    )
    pixels = places.pixels(cubes, config.data.year_start or 1).query("label != ''")
    wanted = [slug(name_key(name)) for name in config.base.forest]
    forest = pixels["label"].map(name_key).map(slug).isin(wanted)
    if forest.all() or not forest.any():
        raise InputError(
            f"{places.path} needs sites of both forest and non-forest on the imagery. It has "
            f"{format_list(pixels['label'].unique()) or 'no labels'}, and base.forest is "
            f"{format_list(config.base.forest)}."
        )
    log.info("Taken as non-forest: %s", format_list(pixels["label"][~forest].unique(), 20))
    return pixels.assign(forest=forest.to_numpy(bool))


def _write_areas(
    areas: pd.DataFrame, years: Sequence[int], config: ForestChangeSettings, folder: Path
) -> None:
    if areas.empty:
        raise InputError(f"{config.maps.path or config.data.path} has no valid pixel in any year.")
    if blank := [year for year in years if not areas.loc[areas["year"] == year, "clear_ha"].any()]:
        log.warning(
            "There are no data in %s. The network fills those years from the others",
            format_list(blank),
        )
    if len(years) == 1:
        log.info("There is one year, so there is no loss or gain")
    species = [name for name in areas if name.startswith("to ")]
    write_table(folder / "areas.csv", areas.drop(columns=species))
    if species:
        table = areas.melt(["year", "zone"], species, "species", "area_ha").query("area_ha > 0")
        write_table(folder / "conversion.csv", table.assign(species=table["species"].str[3:]))
    totals = areas.groupby("year")[["forest_ha", "loss_ha", "gain_ha"]].sum()
    log.info(
        "Forest: %.0f ha in %d, and %.0f ha in %d; %.0f ha lost and %.0f ha gained",
        *np.ravel([(totals["forest_ha"][year], year) for year in (years[0], years[-1])]),
        *totals[["loss_ha", "gain_ha"]].sum(),
    )
