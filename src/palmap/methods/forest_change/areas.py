"""The areas of forest, loss and gain by year and zone: areas.csv and conversion.csv."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from palmap.core.errors import InputError, format_list
from palmap.data.tables.table import write_table
from palmap.methods.forest_change.change import (
    CLEARING,
    CONVERSION,
    HARVEST,
    PLANTATION_GAIN,
    REGROWTH,
    ForestChange,
    PlantationChange,
)
from palmap.methods.forest_change.settings import ForestChangeSettings

log = logging.getLogger(__name__)

_OUTSIDE_ZONES = "outside the zones"
_CONVERSION_PREFIX = "to "  # of the columns that hold the conversion to each species
_CM2_PER_HA = 1e8


def forest_masks(
    change: ForestChange, is_mapped: np.ndarray, is_clear: np.ndarray
) -> dict[str, np.ndarray]:
    """Return, by column of the area table, the (year or interval, y, x) pixels that it counts.

    Args:
        change: The forest's extent, loss and gain.
        is_mapped: (y, x) True where any year was observed.
        is_clear: (year, y, x) True where that year was observed.
    """
    return {
        "forest_ha": change.extent,
        "non_forest_ha": ~change.extent & is_mapped,
        "loss_ha": change.loss,
        "gain_ha": change.gain,
        "clear_ha": is_clear,
    }


def plantation_masks(
    extent: np.ndarray, plantations: PlantationChange, species_names: Sequence[str]
) -> dict[str, np.ndarray]:
    """Return the same for the columns that a plantation map adds.

    Args:
        extent: (year, y, x) True for forest.
        plantations: The types of loss and gain.
        species_names: Those of the plantation map.
    """
    converted = plantations.loss_type == CONVERSION
    masks = {
        "natural_forest_ha": extent & ~plantations.is_plantation,
        "clearing_ha": (plantations.loss_type == CLEARING) | converted,
        "harvest_ha": plantations.loss_type == HARVEST,
        "regrowth_ha": plantations.gain_type == REGROWTH,
        "plantation_gain_ha": plantations.gain_type == PLANTATION_GAIN,
        "converted_ha": converted,
    }
    for species, name in enumerate(species_names):
        masks[_CONVERSION_PREFIX + name] = converted & (plantations.next_species == species)
    return masks


def sum_by_zone(
    masks: Mapping[str, np.ndarray], zone: np.ndarray, zone_count: int, pixel_ha: np.ndarray
) -> dict[str, np.ndarray]:
    """Sum the area under each mask. An interval counts in the year that ends it.

    Args:
        masks: By column, (year or interval, y, x) pixels.
        zone: (y, x) the index of each pixel's zone, or -1.
        zone_count: The number of zones.
        pixel_ha: (y, x) the area of each pixel.

    Returns:
        By column, (year, zone + 1) whole square centimetres, which sum alike in any order. The
        land outside the zones comes last.
    """
    year_count = len(masks["forest_ha"])
    zone = np.where(zone < 0, zone_count, zone)
    areas_cm2 = {}
    for column, layers in masks.items():
        area_ha = np.zeros((year_count, zone_count + 1))
        for year, mask in enumerate(layers, start=year_count - len(layers)):
            area_ha[year] = np.bincount(zone[mask], pixel_ha[mask], zone_count + 1)
        areas_cm2[column] = np.round(area_ha * _CM2_PER_HA).astype(np.int64)
    return areas_cm2


def tabulate_areas(
    areas_cm2: Mapping[str, np.ndarray], years: Sequence[int], zone_names: Sequence[str]
) -> pd.DataFrame:
    """Return a row of hectares for each year and zone that has any mapped land.

    Args:
        areas_cm2: As `sum_by_zone` returns them, summed over the cells.
        years: The years of the record.
        zone_names: The names of the zones.
    """
    zones = [*zone_names, _OUTSIDE_ZONES]
    index = pd.MultiIndex.from_product([years, zones], names=["year", "zone"])
    columns = {column: area.ravel() / _CM2_PER_HA for column, area in areas_cm2.items()}
    areas = pd.DataFrame(columns, index)
    is_mapped = (areas["forest_ha"] + areas["non_forest_ha"]) > 0
    return areas[is_mapped].round(4).reset_index()


def check_coverage(
    areas: pd.DataFrame, years: Sequence[int], settings: ForestChangeSettings
) -> None:
    """Refuse an input without any valid pixel, and warn of the years that have none.

    Args:
        areas: As `tabulate_areas` returns them.
        years: The years of the record.
        settings: Names the input.
    """
    if areas.empty:
        path = settings.maps.path or settings.data.path
        raise InputError(f"{path} has no valid pixel in any year.")
    empty_years = [year for year in years if not areas.loc[areas["year"] == year, "clear_ha"].any()]
    if empty_years:
        log.warning(
            "There are no data in %s. The network fills those years from the others",
            format_list(empty_years),
        )


def write_area_tables(folder: Path, areas: pd.DataFrame) -> None:
    """Write areas.csv and, with a plantation map, conversion.csv."""
    species_columns = [column for column in areas if column.startswith(_CONVERSION_PREFIX)]
    write_table(folder / "areas.csv", areas.drop(columns=species_columns))
    if species_columns:
        conversions = areas.melt(
            ["year", "zone"], species_columns, var_name="species", value_name="area_ha"
        ).query("area_ha > 0")
        species = conversions["species"].str.removeprefix(_CONVERSION_PREFIX)
        write_table(folder / "conversion.csv", conversions.assign(species=species))


def summarise_areas(areas: pd.DataFrame, years: Sequence[int]) -> list[str]:
    """Return the lines that tell the user the forest's area and its change."""
    totals = areas.groupby("year")[["forest_ha", "loss_ha", "gain_ha"]].sum()
    first, last = (
        f"{totals['forest_ha'][year]:.0f} ha in {year}" for year in (years[0], years[-1])
    )
    lines = ["There is one year, so there is no loss or gain"] if len(years) == 1 else []
    lines.append(
        f"Forest: {first}, and {last}; "
        f"{totals['loss_ha'].sum():.0f} ha lost and {totals['gain_ha'].sum():.0f} ha gained"
    )
    return lines
