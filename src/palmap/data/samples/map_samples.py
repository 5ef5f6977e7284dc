"""Chooses the pixel-years to read when the labels are maps (PALM, section 3.1.2)."""

import logging
import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from palmap.core.calendar import first_day_of_year
from palmap.core.cube import Cube
from palmap.core.errors import InputError, format_list
from palmap.core.samples import Samples
from palmap.data.labels.label_maps import (
    LabelMaps,
    has_stable_evi,
    interpolate_classes,
    persistent_types,
    read_label_maps,
)
from palmap.data.labels.legends import labels_to_classes, plantation_class
from palmap.data.maps.class_maps import NO_CODE
from palmap.data.samples.pixel_draws import (
    draw_per_label,
    draw_pixels,
    repeat_for_years,
    values_at_pixels,
    with_sample_columns,
)
from palmap.data.samples.training_set import SamplePlan
from palmap.data.settings import LabelSettings, LegendSettings

log = logging.getLogger(__name__)

# A drawn pixel yields several years, so fewer pixels than `labels.per_type` fill the quota. Some
# of their years will prove unusable, so enough are drawn to fill it this many times.
_OVERSAMPLING = 3


def plan_map_samples(
    cubes: Sequence[Cube],
    years: np.ndarray,
    labels: LabelSettings,
    legend: LegendSettings,
    rng: np.random.Generator,
) -> tuple[SamplePlan, int]:
    """Draw candidates of each land cover type, unlabelled pixels, and pixels of each species.

    Args:
        cubes: The imagery, a cube a tile.
        years: (year,) the mapping years that the imagery covers, ascending.
        labels: The maps, and how many samples to draw.
        legend: Names the maps' codes, and sorts their types into classes.
        rng: The source of the draws.

    Returns:
        The plan, and the year of the last label map. Once the labelled candidates have been read,
        `select_map_samples` chooses among them. Those that are not marked as `wanted` serve only
        as the baseline of its EVI test.
    """
    tile_maps = [read_label_maps(cube.grid, labels, legend) for cube in cubes]
    map_years = tile_maps[0].years
    type_names = _type_names(tile_maps)
    if not type_names:
        raise InputError(
            f"labels.path: {labels.path} has no label on the imagery. Check that they overlap."
        )
    class_names = dict(
        zip(type_names, labels_to_classes(list(type_names.values()), legend), strict=True)
    )
    plantation = plantation_class(sorted(set(class_names.values()) - {""}), legend)
    if labels.plantation_map:
        _check_plantation_map(labels.plantation_map, tile_maps, plantation, class_names)

    confident_codes = [maps.confident_codes(plantation, legend) for maps in tile_maps]
    pixels = _draw_persistent_pixels(
        confident_codes, map_years, years, list(type_names), labels.per_type, rng
    )
    pixels = with_sample_columns(pixels, cubes)
    labelled = _label_pixel_years(pixels, confident_codes, map_years, years, type_names)
    used_types = [name for code, name in type_names.items() if class_names[code]]
    _check_types_drawn(labelled, used_types, map_years, years)

    unlabelled = _plan_unlabelled(
        cubes, tile_maps, years, class_names, labels.unlabelled_pixels, rng
    )
    if labels.plantation_map and legend.species:
        species = _plan_species(cubes, tile_maps, years, legend.species, labels, rng)
    else:
        species = labelled.head(0)
    return SamplePlan(labelled, unlabelled, species), map_years[-1]


def select_map_samples(
    candidates: Samples, last_map_year: int, labels: LabelSettings, rng: np.random.Generator
) -> Samples:
    """Keep the candidates that are observed and pass the EVI test, in equal numbers of each type.

    Args:
        candidates: The labelled pixel-years of `plan_map_samples`, read from the imagery.
        last_map_year: The year of the last label map.
        labels: The EVI test's tolerance, and how many samples to keep of a type.
        rng: The source of the draw.
    """
    is_stable = has_stable_evi(candidates, last_map_year, labels.evi_tolerance)
    confident = candidates.take(is_stable & candidates.column("wanted") & candidates.observed())
    return confident.take(draw_per_label(confident.info, labels.per_type, rng))


def draw_pure_pixels(
    cubes: Sequence[Cube],
    labels: LabelSettings,
    legend: LegendSettings,
    year_start: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Draw pure pixels of each type from each label map, to be labelled for that map's year.

    Args:
        cubes: The imagery, a cube a tile.
        labels: The maps, the purity that a pixel needs, and how many to draw for a type and map.
        legend: Names the maps' codes, and lists the types to ignore.
        year_start: The month in which a mapping year starts, from 1 to 12.
        rng: The source of the draws.

    Returns:
        A row for each pixel and map: tile, row, col, longitude, latitude, sample_id, label,
        species, group, and the `first` and `last` day of the map's year.
    """
    tile_maps = [read_label_maps(cube.grid, labels, legend) for cube in cubes]
    type_names = _type_names(tile_maps)
    confident_codes = [maps.confident_codes(None, legend) for maps in tile_maps]
    draws = []
    for map_index, year in enumerate(tile_maps[0].years):
        first_day = first_day_of_year(year, year_start)
        last_day = first_day_of_year(year + 1, year_start) - 1
        for code, type_name in type_names.items():
            pixels = draw_pixels(
                [codes[map_index] == code for codes in confident_codes], labels.per_type, rng
            )
            if pixels.empty:
                continue
            pixels = with_sample_columns(pixels, cubes)
            sample_ids = [f"{pixel_name}:{year}" for pixel_name in pixels["sample_id"]]
            draws.append(
                pixels.assign(label=type_name, first=first_day, last=last_day, sample_id=sample_ids)
            )
    if not draws:
        raise InputError(
            f"labels.path: {labels.path} has no pure pixel on the imagery. Check that they "
            "overlap, or lower labels.purity."
        )
    return pd.concat(draws, ignore_index=True)


def _type_names(tile_maps: Sequence[LabelMaps]) -> dict[int, str]:
    """Return the name of each code that occurs in any tile."""
    return {code: name for maps in tile_maps for code, name in maps.type_names.items()}


def _check_plantation_map(
    location: str,
    tile_maps: Sequence[LabelMaps],
    plantation: str | None,
    class_names: dict[int, str],
) -> None:
    if plantation is None:
        raise InputError(
            "labels.plantation_map needs to know the plantation class. Set legend.plantation "
            f"to one of {format_list(sorted(set(class_names.values())), 20)}."
        )
    if not any(np.any(maps.plantation_codes) for maps in tile_maps):
        raise InputError(
            f"labels.plantation_map: {location} has no plantation on the "
            "imagery. Check that they overlap."
        )


def _draw_persistent_pixels(
    confident_codes: list[np.ndarray],
    map_years: list[int],
    years: np.ndarray,
    type_codes: list[int],
    samples_per_type: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Draw, for each type, pixels that have it for certain in at least one year."""
    # The years between two maps are labelled alike, so one of them tells for all. The sum numbers
    # the maps' years and the intervals around them in turn.
    spans = np.searchsorted(map_years, years, "left") + np.searchsorted(map_years, years, "right")
    _, first_of_span = np.unique(spans, return_index=True)
    probe_years = years[first_of_span]
    tile_types = []
    for codes in confident_codes:
        types = persistent_types(codes.reshape(len(codes), -1), map_years, probe_years)
        tile_types.append(types.reshape(-1, *codes.shape[1:]))

    years_per_pixel = max(1, int((years >= map_years[0]).sum()))
    pixels_per_type = min(
        samples_per_type, math.ceil(_OVERSAMPLING * samples_per_type / years_per_pixel)
    )
    draws = [
        draw_pixels([(types == code).any(axis=0) for types in tile_types], pixels_per_type, rng)
        for code in type_codes
    ]
    return pd.concat(draws).drop_duplicates(ignore_index=True)


def _label_pixel_years(
    pixels: pd.DataFrame,
    confident_codes: list[np.ndarray],
    map_years: list[int],
    years: np.ndarray,
    type_names: dict[int, str],
) -> pd.DataFrame:
    """List the pixels in the years of a certain type, as `wanted`, and in the last map's year."""
    types = persistent_types(values_at_pixels(pixels, confident_codes), map_years, years).ravel()
    pixel_years = repeat_for_years(pixels, years).assign(
        label=_codes_to_names(types, type_names), wanted=types != NO_CODE
    )
    return pixel_years[pixel_years["wanted"] | (pixel_years["year"] == map_years[-1])]


def _check_types_drawn(
    labelled: pd.DataFrame, used_types: list[str], map_years: list[int], years: np.ndarray
) -> None:
    drawn_types = set(labelled["label"][labelled["wanted"]])
    if not drawn_types:
        raise InputError(
            f"labels.path: the maps of {format_list(map_years)} vouch for no pixel in the "
            f"imagery's years, {years[0]} to {years[-1]}. Check their years, or lower "
            "labels.purity."
        )
    if missing_types := sorted(name for name in used_types if name not in drawn_types):
        log.warning(
            "No pure and lasting pixel has the types %s (labels.purity)", format_list(missing_types)
        )


def _plan_unlabelled(
    cubes: Sequence[Cube],
    tile_maps: Sequence[LabelMaps],
    years: np.ndarray,
    class_names: dict[int, str],
    pixel_count: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Draw any mapped pixels for all years, with a `class` that interpolates the maps."""
    map_years = tile_maps[0].years
    is_mapped = [(maps.codes != NO_CODE).any(axis=0) for maps in tile_maps]
    pixels = with_sample_columns(draw_pixels(is_mapped, pixel_count, rng), cubes)
    map_codes = values_at_pixels(pixels, [maps.codes for maps in tile_maps])
    classes = interpolate_classes(_codes_to_names(map_codes, class_names), map_years, years, rng)
    pixel_years = repeat_for_years(pixels, years).assign(**{"class": classes.ravel()})
    pixel_years["mapped"] = pixel_years["year"].isin(map_years)
    return pixel_years


def _plan_species(
    cubes: Sequence[Cube],
    tile_maps: Sequence[LabelMaps],
    years: np.ndarray,
    species_names: dict[int, str],
    labels: LabelSettings,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Draw pure pixels of each species from the plantation map, in that map's year."""
    year = labels.year_of_plantation_map(years.tolist())
    draws = []
    for code, name in species_names.items():
        masks = [maps.pure_plantations(code) for maps in tile_maps]
        pixels = with_sample_columns(draw_pixels(masks, labels.per_type, rng), cubes)
        draws.append(pixels.assign(year=year, species=name))
    return pd.concat(draws)


def _codes_to_names(codes: np.ndarray, names: dict[int, str]) -> np.ndarray:
    """Return the name of each code, in the same shape; empty for a code that has none."""
    distinct_codes, positions = np.unique(codes, return_inverse=True)
    distinct_names = [names.get(code, "") for code in distinct_codes.tolist()]
    return np.array(distinct_names, dtype=object)[positions].reshape(codes.shape)
