"""Gives a zone's rule the years that it lacks, by matching outwards from the base (section 7.2)."""

import logging
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from palmap.core.errors import InputError, format_list
from palmap.methods.forest_change.settings import MatchingSettings
from palmap.methods.forest_change.single_date.matching import Match, match_limits, rescale_indices
from palmap.methods.forest_change.single_date.rules import ZoneRule

log = logging.getLogger(__name__)


class MatchingPixels(NamedTuple):
    """Random pixels of a zone in one year. Every year has the same pixels.

    Attributes:
        indices: (index, pixel) values, NaN where the year is not clear.
        subzone: (pixel,) the code of the sub-zone, or -1.
    """

    indices: np.ndarray
    subzone: np.ndarray


class _Reference(NamedTuple):
    """What a year is matched to.

    Attributes:
        indices: (index, pixel) values, on the scale of the base year.
        fallback_limits: (index, 4) the limits that a year gets if it cannot be matched.
    """

    indices: np.ndarray
    fallback_limits: np.ndarray


def match_other_years(
    zone: str,
    rule: ZoneRule,
    pixels_by_year: Mapping[int, MatchingPixels],
    settings: MatchingSettings,
    seed: int,
) -> dict[int, dict[str, float]]:
    """Add limits to a rule, in place, for each year that has none.

    Args:
        zone: The zone's name, for messages.
        rule: It has limits for its base year at least.
        pixels_by_year: The pixels to match on, in each year of the imagery.
        settings: Whether each year is matched to the base year, or to the adjoining one.
        seed: Draws the pixels of each match.

    Returns:
        By matched year, the difference that is left, and the share set aside as change.
    """
    years = sorted(pixels_by_year)
    years_to_match = [year for year in years if year not in rule.limits]
    if not years_to_match:
        return {}
    if rule.base_year not in years:
        raise InputError(
            f'The zone "{zone}" has no limits for {format_list(years_to_match)}, and its base year '
            f"{rule.base_year} is not in the imagery to match them to. Add either."
        )
    base_indices = _on_base_scale(rule, rule.base_year, pixels_by_year[rule.base_year])
    later_years = [year for year in years if year > rule.base_year]
    earlier_years = [year for year in reversed(years) if year < rule.base_year]
    matches = {}
    for years_outwards in (later_years, earlier_years):
        reference = _Reference(base_indices, rule.limits[rule.base_year])
        for year in years_outwards:
            pixels = pixels_by_year[year]
            if year in years_to_match:
                matches[year] = _match_year(zone, rule, year, pixels, reference, seed)
            if settings.to == "previous":
                # A pixel that is cloudy this year keeps its last clear value.
                indices = _on_base_scale(rule, year, pixels)
                indices = np.where(np.isnan(indices), reference.indices, indices)
                reference = _Reference(indices, rule.limits[year])
    return {
        year: {"difference": round(match.difference, 4), "changed": round(match.changed_share, 4)}
        for year, match in sorted(matches.items())
        if match
    }


def _match_year(
    zone: str, rule: ZoneRule, year: int, pixels: MatchingPixels, reference: _Reference, seed: int
) -> Match | None:
    """Give the rule one year's limits, and its sub-zones' too. Return the whole zone's match."""
    base_limits = rule.limits[rule.base_year]
    zone_match = match_limits(pixels.indices, reference.indices, base_limits, seed)
    rule.limits[year] = zone_match.limits if zone_match else reference.fallback_limits
    if zone_match is None and not np.isnan(pixels.indices).all():
        log.warning(
            "%s, %d: too little clear forest or non-forest to match, so it keeps the reference's "
            "thresholds", zone, year,
        )  # fmt: skip

    codes = np.unique(pixels.subzone[pixels.subzone >= 0]).tolist()
    if len(codes) > 1:
        for code in codes:
            inside = pixels.subzone == code
            match = match_limits(
                pixels.indices[:, inside], reference.indices[:, inside], base_limits, seed
            )
            if match:  # limits that an operator gave the sub-zone stand
                rule.subzone_limits.setdefault(year, {}).setdefault(code, match.limits)
    return zone_match


def _on_base_scale(rule: ZoneRule, year: int, pixels: MatchingPixels) -> np.ndarray:
    """Return a year's indices, stretched so that the base year's limits apply to them."""
    base_limits = rule.limits[rule.base_year]
    rescaled = rescale_indices(pixels.indices, rule.limits[year], base_limits)
    for code, limits in rule.subzone_limits.get(year, {}).items():
        inside = pixels.subzone == code
        rescaled[:, inside] = rescale_indices(pixels.indices[:, inside], limits, base_limits)
    return rescaled
