"""Makes one zone's rule: its base from the training sites, and the other years by matching."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from palmap.core.errors import InputError, format_list
from palmap.methods.forest_change.settings import BaseSettings
from palmap.methods.forest_change.single_date.indices import Sites, derive, held_out_accuracy
from palmap.methods.forest_change.single_date.matching import as_if_in, match
from palmap.methods.forest_change.single_date.rules import Rule

log = logging.getLogger(__name__)

_PLOTTED = 1000  # training pixels that are kept for the report


def base_rule(
    zone: str, sites: Mapping[int, Sites], bands: tuple[str, ...], settings: BaseSettings, seed: int
) -> tuple[Rule, dict[str, Any]]:
    """Return a rule with only the base year, and what the report shows of it."""
    usable = {year: own for year, own in sites.items() if own.usable}
    wanted = [year for year in (settings.year, *settings.others) if year is not None]
    for year in [year for year in wanted if year not in usable] if usable or wanted else [None]:
        tried = [s for y, s in sites.items() if year in (None, y)]
        forest, others = (
            max(((s.forest == kind).sum() for s in tried), default=0) for kind in (1, 0)
        )
        raise InputError(
            f'The zone "{zone}" has {forest} clear training pixels of forest and {others} of '
            f"non-forest{f' in {year}' * bool(year)}, and needs both. Add sites, join it to "
            "another zone, or check base.forest and base.year."
        )
    year = settings.year or _most_separate(usable, settings.indices)
    if settings.year is None and len(usable) > 1:
        log.info(
            "%s: the base year is %d, in which its sites separate best (base.year)", zone, year
        )
    own = usable[year]
    base = derive(
        [own, *(usable[other] for other in settings.others if other != year)], settings.indices
    )
    shown = own.take(np.random.default_rng(seed).permutation(len(own.forest))[:_PLOTTED])
    about = {
        "base_year": year,
        "training_pixels": len(own.forest),
        "separation_kept": base.shares.round(4).tolist(),
        "held_out_accuracy": held_out_accuracy(own, settings.indices, seed),
        "plot": {
            "forest": shown.forest.tolist(),
            "indices": (base.coefficients @ shown.values.T).round(5).tolist(),
        },
    }
    return Rule(bands, base.coefficients, year, {year: base.limits}), about


def match_years(
    zone: str,
    rule: Rule,
    indices: Mapping[int, np.ndarray],
    subzones: Mapping[int, np.ndarray],
    to: str,
    seed: int,
) -> dict[int, dict[str, float]]:
    """Give the rule the years that it lacks, and return how well each matches.

    Args:
        indices: (index, pixel) of some random pixels, in each year.
        subzones: Their codes in each year, negative for none.
        to: "base", or "previous" to go outwards from it, year by year.
    """
    base, years, figures = rule.base_year, sorted(indices), {}
    if base not in indices and (lacking := sorted(indices.keys() - rule.limits.keys())):
        raise InputError(
            f'The zone "{zone}" has no limits for {format_list(lacking)}, and its base year {base} is '
            "not in the imagery to match them to. Add either."
        )
    for side in ([y for y in years if y >= base], [y for y in years if y <= base][::-1]):
        reference, start = None, rule.limits[base]
        for year in side:
            if year not in rule.limits and reference is not None:
                figures[year] = _match_year(
                    zone, rule, year, indices[year], reference, subzones[year], start, seed
                )
            if reference is None or to == "previous":
                own, start = (
                    _in_base_terms(rule, year, indices[year], subzones[year]),
                    rule.limits[year],
                )
                reference = own if reference is None else np.where(np.isnan(own), reference, own)
    return {year: own for year, own in sorted(figures.items()) if own}


def _match_year(
    zone: str,
    rule: Rule,
    year: int,
    new: np.ndarray,
    old: np.ndarray,
    subzones: np.ndarray,
    fallback: np.ndarray,
    seed: int,
) -> dict[str, float]:
    limits = rule.limits[rule.base_year]
    whole = match(new, old, limits, seed)
    rule.limits[year] = whole.limits if whole else fallback
    if whole is None and not np.isnan(new).all():
        log.warning(
            "%s, %d: too little clear forest or non-forest to match, so it keeps the reference's "
            "thresholds", zone, year,
        )  # fmt: skip
    codes = np.unique(subzones[subzones >= 0]).tolist()
    for code in codes if len(codes) > 1 else ():
        if part := match(new[:, subzones == code], old[:, subzones == code], limits, seed):
            rule.subzones.setdefault(year, {}).setdefault(code, part.limits)
    return (
        {"difference": round(whole.difference, 4), "changed": round(whole.changed, 4)}
        if whole
        else {}
    )


def _in_base_terms(rule: Rule, year: int, indices: np.ndarray, subzones: np.ndarray) -> np.ndarray:
    limits = rule.limits[rule.base_year]
    found = as_if_in(indices, rule.limits[year], limits)
    for code, own in rule.subzones.get(year, {}).items():
        found[:, subzones == code] = as_if_in(indices[:, subzones == code], own, limits)
    return found


def _most_separate(sites: Mapping[int, Sites], most: int) -> int:
    """Choose among the years in which at least half as many pixels are clear as in the clearest."""
    clearest = max(len(own.forest) for own in sites.values())
    years: Sequence[int] = [year for year, own in sites.items() if 2 * len(own.forest) >= clearest]

    def merit(year: int) -> tuple[float, int]:
        own = sites[year]
        return round(own.accuracy(derive([own], most).chances(own.values)), 2), len(own.forest)

    return max(years, key=merit) if years[1:] else years[0]
