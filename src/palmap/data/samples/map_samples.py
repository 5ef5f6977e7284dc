"""Chooses the pixel-years to read when the labels are maps."""

import logging
from collections.abc import Sequence

import numpy as np
import pandas as pd

from palmap.core.calendar import first_day_of_year
from palmap.core.cube import Cube
from palmap.core.errors import InputError, format_list
from palmap.data.labels.label_maps import (
    LabelMaps,
    holding_types,
    interpolate_classes,
    read_label_maps,
)
from palmap.data.labels.legends import classes_of, plantation_class
from palmap.data.maps.class_maps import NO_CODE
from palmap.data.samples.pixel_draws import as_samples, draw_pixels, in_every_year, values_at
from palmap.data.settings import LabelSettings, LegendSettings

log = logging.getLogger(__name__)

# A drawn pixel yields several years, so fewer pixels than `labels.per_type` fill the quota.
_SPARE = 3


def plan_map_samples(
    cubes: Sequence[Cube],
    years: np.ndarray,
    labels: LabelSettings,
    legend: LegendSettings,
    rng: np.random.Generator,
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame, int]:
    """Return the labelled, unlabelled and species pixel-years to read, and the last map's year.

    Labelled rows that are not `wanted` are read only as the reference for the EVI test.
    """
    maps = [read_label_maps(cube.grid, labels, legend) for cube in cubes]
    names = {code: name for tile in maps for code, name in tile.names.items()}
    if not names:
        raise InputError(
            f"labels.path: {labels.path} has no label on the imagery. Check that they overlap."
        )
    map_years = maps[0].years
    classes = dict(zip(names, classes_of(list(names.values()), legend), strict=True))
    plantation = plantation_class(sorted(set(classes.values()) - {""}), legend)
    if labels.plantation_map:
        if plantation is None:
            raise InputError(
                "labels.plantation_map needs to know the plantation class. Set legend.plantation "
                f"to one of {format_list(sorted(set(classes.values())), 20)}."
            )
        if not any(np.any(tile.plantations) for tile in maps):
            raise InputError(
                f"labels.plantation_map: {labels.plantation_map} has no plantation on the "
                "imagery. Check that they overlap."
            )

    trusted = [tile.trusted(plantation, legend) for tile in maps]
    labelled = _plan_labelled(cubes, trusted, map_years, years, names, labels.per_type, rng)
    drawn = set(labelled["label"][labelled["wanted"]])
    if not drawn:
        raise InputError(
            f"labels.path: the maps of {format_list(map_years)} vouch for no pixel in the imagery's "
            f"years, {years[0]} to {years[-1]}. Check their years, or lower labels.purity."
        )
    if lost := sorted(name for code, name in names.items() if classes[code] and name not in drawn):
        log.warning("No pure and lasting pixel has the types %s (labels.purity)", format_list(lost))

    mapped = [(tile.codes != NO_CODE).any(axis=0) for tile in maps]
    pool = as_samples(draw_pixels(mapped, labels.unlabelled_pixels, rng), cubes)
    pool_classes = _lookup(values_at(pool, [tile.codes for tile in maps]), classes)
    history = interpolate_classes(pool_classes, map_years, years, rng)
    unlabelled = in_every_year(pool, years).assign(**{"class": history.ravel()})
    unlabelled["mapped"] = unlabelled["year"].isin(map_years)
    species = _plan_species(cubes, maps, years, labels, legend, rng)
    return labelled, unlabelled, labelled.head(0) if species is None else species, map_years[-1]


def pure_map_pixels(
    cubes: Sequence[Cube],
    labels: LabelSettings,
    legend: LegendSettings,
    year_start: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Draw up to `labels.per_type` pure pixels of each type from each map, for that map's year."""
    maps = [read_label_maps(cube.grid, labels, legend) for cube in cubes]
    names = {code: name for tile in maps for code, name in sorted(tile.names.items())}
    trusted = [tile.trusted(None, legend) for tile in maps]
    parts = []
    for layer, year in enumerate(maps[0].years):
        period = {
            "first": first_day_of_year(year, year_start),
            "last": first_day_of_year(year + 1, year_start) - 1,
        }
        for code, name in names.items():
            drawn = draw_pixels([tile[layer] == code for tile in trusted], labels.per_type, rng)
            pixels = as_samples(drawn, cubes).assign(
                label=name, **{k: d[()] for k, d in period.items()}
            )
            parts.append(pixels.assign(sample_id=[f"{spot}:{year}" for spot in pixels["group"]]))
    if not any(len(part) for part in parts):
        raise InputError(
            f"labels.path: {labels.path} has no pure pixel on the imagery. Check that they "
            "overlap, or lower labels.purity."
        )
    return pd.concat([part for part in parts if len(part)], ignore_index=True)


def _plan_labelled(
    cubes: Sequence[Cube],
    trusted: list[np.ndarray],
    map_years: list[int],
    years: np.ndarray,
    names: dict[int, str],
    per_type: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    # One year of each interval tells whether a type holds at a pixel at all.
    spans = np.searchsorted(map_years, years, "left") + np.searchsorted(map_years, years, "right")
    probes = years[np.unique(spans, return_index=True)[1]]
    holding = [
        holding_types(tile.reshape(len(tile), -1), map_years, probes).reshape(-1, *tile.shape[1:])
        for tile in trusted
    ]
    usable = max(1, int((years >= map_years[0]).sum()))
    count = min(per_type, -(-_SPARE * per_type // usable))
    draws = [
        draw_pixels([(tile == code).any(axis=0) for tile in holding], count, rng) for code in names
    ]
    pixels = as_samples(pd.concat(draws).drop_duplicates(ignore_index=True), cubes)
    types = holding_types(values_at(pixels, trusted), map_years, years).ravel()
    plan = in_every_year(pixels, years).assign(label=_lookup(types, names), wanted=types != NO_CODE)
    return plan[plan["wanted"] | (plan["year"] == map_years[-1])]


def _plan_species(
    cubes: Sequence[Cube],
    maps: list[LabelMaps],
    years: np.ndarray,
    labels: LabelSettings,
    legend: LegendSettings,
    rng: np.random.Generator,
) -> pd.DataFrame | None:
    if not (labels.plantation_map and legend.species):
        return None
    year = labels.year_of_plantation_map(years.tolist())
    parts = []
    for code, name in legend.species.items():
        masks = [tile.pure_plantations(code) for tile in maps]
        pixels = as_samples(draw_pixels(masks, labels.per_type, rng), cubes)
        parts.append(pixels.assign(year=year, species=name))
    return pd.concat(parts)


def _lookup(codes: np.ndarray, names: dict[int, str]) -> np.ndarray:
    distinct, inverse = np.unique(codes, return_inverse=True)
    found = np.array([names.get(code, "") for code in distinct.tolist()], dtype=object)
    return found[inverse].reshape(codes.shape)
