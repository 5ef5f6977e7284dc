"""Single-date probabilities of forest over tiles: from composites and sites, or from given maps."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely
from rasterio.windows import Window

from palmap.core.errors import InputError, format_list
from palmap.core.legend import name_key
from palmap.data.labels.places import labelled_years
from palmap.data.labels.zones import Zones
from palmap.data.maps.map_sets import TileMaps, read_codes_on_grid
from palmap.engine.cells import plan_cells, read_pixels
from palmap.engine.compositing import YearlyLayers
from palmap.engine.job import Block, Job
from palmap.engine.runner import Step
from palmap.engine.store import BlockStore
from palmap.methods.forest_change.settings import ForestChangeSettings
from palmap.methods.forest_change.single_date.base_year import base_rule, match_years
from palmap.methods.forest_change.single_date.indices import Sites
from palmap.methods.forest_change.single_date.rules import Rule

log = logging.getLogger(__name__)

EVERYWHERE = "all"
_DRAWN, _OF_A_SITE = 40_000, 1000  # pixels


@dataclass(frozen=True)
class Scenery:
    """Reads a cell as (year, band + 2, y, x): the composites, the sub-zone, and the zone or -1."""

    tiles: dict[str, YearlyLayers]
    bands: tuple[str, ...]
    zones: Mapping[str, Zones] | None
    subzones: Sequence[TileMaps]

    def __call__(self, block: Block) -> np.ndarray:
        tile = self.tiles[block.tile]
        grid = tile.grid.subgrid(block.window)
        values = np.full((len(tile.years), len(self.bands) + 2, *grid.shape), -1, np.float32)
        values[:, :-2] = tile.read(block.window)
        values[:, -1] = self.zones[block.tile].rasterize(grid) if self.zones else 0
        for layer, year in zip(values, tile.years, strict=True):
            if own := [maps for maps in self.subzones if year in maps.years]:
                layer[-2] = read_codes_on_grid(own, grid, year).clip(min=-1)
        return values

    @property
    def names(self) -> tuple[str, ...]:
        return next(iter(self.zones.values())).names if self.zones else (EVERYWHERE,)

    @property
    def years(self) -> tuple[int, ...]:
        return next(iter(self.tiles.values())).years


def fit_rules(
    job: Job,
    scenery: Scenery,
    given: Mapping[str, Rule],
    sites: pd.DataFrame | None,
    regions: Zones | None,
    settings: ForestChangeSettings,
    year_start: int,
    seed: int,
) -> tuple[dict[str, Rule], dict[str, Any]]:
    """Return the rule of each zone that lies on the imagery, and its figures.

    Args:
        given: Rules that stand as they are, but for the years that they lack.
        sites: The training pixels, with tile, row, col, group, forest, first and last.
    """
    rng, tiles, years = np.random.default_rng(seed), list(scenery.tiles.values()), scenery.years
    known, rules, figures = {name_key(name): rule for name, rule in given.items()}, {}, {}
    if sites is not None:
        sites = sites.sample(frac=1, random_state=seed).groupby("group").head(_OF_A_SITE)
        trained = read_pixels(
            job.runner, tiles, scenery, sites[["tile", "row", "col"]].to_numpy().T
        )
        holds = labelled_years(sites, np.array(years), year_start).T
    for number, zone in enumerate(scenery.names):
        if not (pixels := _drawn_in(scenery, number, None, rng)).size:
            log.info("The zone %s lies off the imagery", zone)
            continue
        about: dict[str, Any] = {}
        if (rule := known.get(name_key(zone))) is None:
            if sites is None:
                raise InputError(
                    f'thresholds.path has no zone "{zone}", but {format_list(given)}. Give the same '
                    "zones.path, or training sites as labels.path."
                )
            marks = holds & (trained[:, -1] == number) & ~np.isnan(trained).any(axis=1)
            columns = sites["forest"].to_numpy(), pd.factorize(sites["group"])[0]
            by_year = {
                year: Sites(values[:-2].T.astype(float), *columns).take(own)
                for year, values, own in zip(years, trained, marks, strict=True)
            }
            rule, about = base_rule(zone, by_year, scenery.bands, settings.base, seed)
        if regions and not (pixels := _drawn_in(scenery, number, regions, rng)).size:
            raise InputError(f'matching.regions has no polygon in the zone "{zone}". Add one.')
        drawn = read_pixels(job.runner, tiles, scenery, pixels)
        drawn = drawn[..., drawn[0, -1] == number]
        indices = {
            year: rule.indices(own, scenery.bands) for year, own in zip(years, drawn, strict=True)
        }
        subzones = dict(zip(years, drawn[:, -2].astype(int), strict=True))
        about["matching"] = match_years(zone, rule, indices, subzones, settings.matching.to, seed)
        rules[zone], figures[zone] = rule, about
    if not rules:
        raise InputError("zones.path: no zone lies on the imagery. Check the file, and zones.crs.")
    return rules, figures


def _drawn_in(
    scenery: Scenery, zone: int, regions: Zones | None, rng: np.random.Generator
) -> np.ndarray:
    """Return the (3, pixel) tile, row and col of random pixels in a zone, and in the regions."""
    parts = [np.empty((3, 0), dtype=int)]
    for number, tile in enumerate(scenery.tiles.values()):
        grid, shape = tile.grid, shapely.box(*tile.grid.bounds)
        for other in (
            scenery.zones and scenery.zones[tile.name].shapes[zone],
            regions and regions.projected_to(grid).shapes[0],
        ):
            shape = shape if other is None else shape & shapely.make_valid(other)
        if shape.area:
            cols, rows = ~grid.transform @ np.reshape(shape.bounds, (2, 2)).T
            spans = ((int(max(axis.min(), 0)), int(np.ceil(axis.max()))) for axis in (rows, cols))
            box = Window.from_slices(*spans).crop(*grid.shape)
            size, share = box.height * box.width, shape.area / shape.envelope.area
            count = min(size, int(_DRAWN / max(share, 0.01) / len(scenery.tiles) ** 0.5))
            row, col = np.divmod(rng.choice(size, count, replace=False), box.width)
            row, col = row + box.row_off, col + box.col_off
            inside = shapely.contains_xy(shape, *(grid.transform @ (col + 0.5, row + 0.5)))
            parts.append(np.array([np.full_like(row, number), row, col])[:, inside])
    return np.concatenate(parts, axis=1)


@dataclass
class _Apply(Step[Block, None]):
    scenery: Scenery
    rules: Mapping[str, Rule]
    targets: Mapping[str, YearlyLayers]

    def __call__(self, block: Block) -> None:
        scenery, target = self.scenery, self.targets[block.tile]
        for year, values, store in zip(target.years, scenery(block), target.stores, strict=True):
            found = np.full(values.shape[1:], np.nan, np.float32)
            for zone in np.unique(values[-1][values[-1] >= 0]).astype(int):
                if rule := self.rules.get(scenery.names[zone]):
                    own = values[:, values[-1] == zone]
                    found[values[-1] == zone] = rule.chances(
                        rule.indices(own, scenery.bands), year, own[-2]
                    )
            store.write(block.window, found)


@dataclass
class _Copy(Step[Block, None]):
    maps: Mapping[str, TileMaps]
    targets: Mapping[str, YearlyLayers]
    scale: float | None

    def __call__(self, block: Block) -> None:
        maps, stores = (
            self.maps[block.tile],
            dict(zip(self.targets[block.tile].years, self.targets[block.tile].stores, strict=True)),
        )
        for layer, stored, own_scale in maps.read_stored(block.window):
            values = np.ma.filled(stored.astype(np.float32), np.nan) * (self.scale or own_scale)
            if (wrong := np.abs(values - 0.5) > 0.501).any():
                raise InputError(
                    f"{layer.path}, band {layer.band} holds {values[wrong][0]:g}, which is no "
                    "probability from 0 to 1. Set its nodata value, or maps.scale=0.01 for percent."
                )
            stores[int(layer.year or 0)].write(block.window, values.clip(0, 1))


def _blank(
    job: Job, tiles: Sequence[YearlyLayers | TileMaps], years: Sequence[int], identity: object
) -> dict[str, YearlyLayers]:
    folder = job.scratch_folder("single_date", identity)
    return {
        t.name: YearlyLayers(
            t.name,
            t.grid,
            tuple(years),
            tuple(BlockStore(folder / t.name / str(y), 1, "float32") for y in years),
        )
        for t in tiles
    }


def from_rules(
    job: Job, scenery: Scenery, rules: Mapping[str, Rule], run: str
) -> list[YearlyLayers]:
    tiles = list(scenery.tiles.values())
    targets = _blank(job, tiles, scenery.years, run)
    cells = plan_cells(job.runner, tiles, 100 + 12 * len(scenery.years) * (len(scenery.bands) + 2))
    for block, _ in job.runner.run("Classifying", _Apply(scenery, rules, targets), cells):
        targets[block.tile].mark_written(block.window)
    return list(targets.values())


def from_maps(
    job: Job, maps: Sequence[TileMaps], scale: float | None, run: str
) -> list[YearlyLayers]:
    targets = _blank(job, maps, sorted({year for own in maps for year in own.years}), run)
    blocks = [
        Block(own.name, window)
        for own in maps
        for window in job.runner.plan_blocks(
            own.grid.shape, 40 + 16 * len(own.years), 0, own.chunks
        )
    ]
    by_name = {own.name: own for own in maps}
    for block, error in job.runner.run_catching_errors(
        "Reading the maps", _Copy(by_name, targets, scale), blocks
    ):
        if error:
            job.skipped.skip(block.tile, error)
        else:
            targets[block.tile].mark_written(block.window, by_name[block.tile].years)
    return job.skipped.remaining(list(targets.values()))
