"""Compares three plantation maps, as PALM does in sections 3.2 and 4.2."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from palmap.core.errors import InputError, format_list
from palmap.core.legend import name_key
from palmap.methods.accuracy.estimation.estimators import UNDEFINED, ErrorMatrix, Estimate
from palmap.methods.accuracy.estimation.results import Assessment

# In the paper: PALM; the Tree Plantation map, which misses little; and RSPO's, which errs little.
PRODUCTS = "map", "broad", "strict"
MILLS, OUTSIDE = "mills", "none"
COVERED = {"map": ("R0", "R1", "R3"), "broad": ("R0", "R1", "R2"), "strict": ("R0", "R4")}
_REGIONS = {
    "111": "R0",
    "110": "R1",
    "010": "R2",
    "100": "R3",
    "101": "R3",
    "001": "R4",
    "011": "R4",
}
_YES, _NO = ("plantation", "1", "yes", "y", "true"), ("0", "no", "n", "false", "other")


def region_of(shown: str) -> str:
    """Return the region in which the three maps show plantation or not, given as 101."""
    return _REGIONS.get(shown, OUTSIDE)


def compare(samples: pd.DataFrame, sizes: Mapping[str, float], classes: list[str]) -> Assessment:
    """Assess each of the PRODUCTS.

    Args:
        samples: stratum (a region, or MILLS) and reference; those at mills also have the PRODUCTS.
        sizes: Of each region, and of OUTSIDE.
        classes: Further references that count as plantation.
    """
    true = samples["reference"].map(name_key).isin([*_YES, *map(name_key, classes)])
    result = Assessment("difference regions", samples=len(samples))
    if others := sorted(set(samples["reference"][~true].map(name_key)) - set(_NO)):
        result.notes.append(f"These references count as no plantation: {format_list(others, 20)}.")
    if not true.any():
        raise InputError(
            f"No reference is plantation: they are {format_list(samples['reference'].unique())}. Set "
            "compare.classes to those that are."
        )
    if unknown := set(samples["stratum"]) - {*sizes, MILLS}:
        raise InputError(
            f"The strata {format_list(sorted(unknown))} have no size. Check strata.path."
        )
    confidence = {}
    for region in sorted(sizes.keys() - {OUTSIDE}):
        own = true[samples["stratum"] == region]
        confidence[region] = _share(own)
        result.add("confidence", region, confidence[region])
        if len(own) < 2:
            result.notes.append(f"{region} has {len(own)} labelled samples; it needs at least 2.")
    planted = samples[true & (samples["stratum"] == MILLS)]
    if len(planted) < 2:
        result.notes.append(
            f"{len(planted)} samples around mills are plantation. Producer's and overall accuracy "
            "and kappa need more."
        )
    for product, regions in COVERED.items():
        own = [(sizes[region], *confidence[region]) for region in regions if region in sizes]
        size, value, error = np.array(own).reshape(-1, 3).T
        users = UNDEFINED
        if len(size):
            weights = size / size.sum()
            users = Estimate(float(weights @ value), float(np.linalg.norm(weights * error)))
        producers = _share(planted[product].map(name_key).isin(_YES)) if len(planted) else UNDEFINED
        overall, kappa = agreement(users, producers, size.sum() / sum(sizes.values()))
        if np.isnan(overall.value) and not np.isnan(users.value + producers.value):
            result.notes.append(
                f"{product} has no overall accuracy or kappa: its producer's accuracy is so low "
                "that it would miss more plantation than there is land."
            )
        figures = {"users_accuracy": users, "producers_accuracy": producers}
        for measure, estimate in (figures | {"overall_accuracy": overall, "kappa": kappa}).items():
            result.add(measure, product, estimate)
    return result


def agreement(users: Estimate, producers: Estimate, mapped: float) -> tuple[Estimate, Estimate]:
    """Return overall accuracy and kappa, of a map that shows plantation on a share `mapped`."""
    if not producers.value > 0 or not (true := mapped * users.value / producers.value) <= 1:
        return UNDEFINED, UNDEFINED
    hit = mapped * users.value
    if (overall := 1 - mapped - true + 2 * hit) < hit:
        return UNDEFINED, UNDEFINED
    chance = mapped * true + (1 - mapped) * (1 - true)
    # What one standard error of each of the two independent estimates changes.
    moves_hit = np.array([mapped * users.error, 0])
    moves_true = np.array([mapped * users.error, -true * producers.error]) / producers.value
    moves_overall, moves_chance = 2 * moves_hit - moves_true, (2 * mapped - 1) * moves_true
    kappa = UNDEFINED
    if chance < 1:
        moves = (moves_overall - (1 - overall) / (1 - chance) * moves_chance) / (1 - chance)
        kappa = Estimate((overall - chance) / (1 - chance), float(np.linalg.norm(moves)))
    return Estimate(overall, float(np.linalg.norm(moves_overall))), kappa


def _share(marks: pd.Series) -> Estimate:
    if marks.empty:
        return UNDEFINED
    counts = np.array([[[marks.sum(), (~marks).sum()]]])
    return ErrorMatrix(counts, np.ones(1)).share(np.array([[1, 0]]))
