"""Compares three plantation maps, as PALM does in sections 3.2 and 4.2.

The samples of the difference regions give each map's user's accuracy, and those around mills its
producer's accuracy. Overall accuracy and kappa follow from these two and the mapped area.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from palmap.core.errors import InputError, format_list
from palmap.core.legend import name_key
from palmap.methods.accuracy.estimation.estimators import UNDEFINED, ErrorMatrix, Estimate
from palmap.methods.accuracy.estimation.results import Assessment
from palmap.methods.accuracy.regions import MILL_STRATUM, NO_REGION, REGIONS_OF_PRODUCT

_PLANTATION_LABELS = "plantation", "1", "yes", "y", "true"
_OTHER_LABELS = "0", "no", "n", "false", "other"


def compare_maps(
    samples: pd.DataFrame, region_areas: Mapping[str, float], plantation_classes: Sequence[str]
) -> Assessment:
    """Estimate each region's share of plantation, and the accuracies of each of the PRODUCTS.

    Args:
        samples: stratum (a region, or MILL_STRATUM) and reference of each unit. Those around mills
            also have a column for each product, with 1 where it shows plantation.
        region_areas: The area of each region and of NO_REGION, in any one unit.
        plantation_classes: Further references that count as plantation.
    """
    assessment = Assessment("difference regions", len(samples))
    is_plantation = _mark_plantation(assessment, samples["reference"], plantation_classes)
    unknown_strata = set(samples["stratum"]) - {*region_areas, MILL_STRATUM}
    if unknown_strata:
        raise InputError(
            f"The strata {format_list(sorted(unknown_strata))} have no size. Check strata.path."
        )

    for region in sorted(region_areas.keys() - {NO_REGION}):
        outcomes = is_plantation[samples["stratum"] == region]
        # The paper calls a region's share of true plantation its confidence.
        assessment.estimates["confidence", region] = _estimate_proportion(outcomes)
        if len(outcomes) < 2:
            assessment.notes.append(
                f"{region} has {len(outcomes)} labelled samples; it needs at least 2."
            )

    mill_plantations = samples[is_plantation & (samples["stratum"] == MILL_STRATUM)]
    if len(mill_plantations) < 2:
        assessment.notes.append(
            f"{len(mill_plantations)} samples around mills are plantation. Producer's and overall "
            "accuracy and kappa need more."
        )
    for product in REGIONS_OF_PRODUCT:
        _add_product_estimates(assessment, product, region_areas, mill_plantations)
    return assessment


def overall_accuracy_and_kappa(
    users_accuracy: Estimate, producers_accuracy: Estimate, mapped_share: float
) -> tuple[Estimate, Estimate]:
    """Derive a two-class map's overall accuracy and kappa (PALM, section 4.2.3).

    Args:
        users_accuracy: Of plantation.
        producers_accuracy: Of plantation, from an independent sample.
        mapped_share: The share of the area that the map shows as plantation.

    Returns:
        Both are UNDEFINED if no error matrix fits the arguments.
    """
    # These tests are negated so that NaN fails them too.
    if not producers_accuracy.value > 0:
        return UNDEFINED, UNDEFINED
    true_positives = mapped_share * users_accuracy.value
    reference_share = true_positives / producers_accuracy.value
    if not reference_share <= 1:
        return UNDEFINED, UNDEFINED
    observed = 1 - mapped_share - reference_share + 2 * true_positives
    if observed < true_positives:  # the true negatives would be below zero
        return UNDEFINED, UNDEFINED
    expected = mapped_share * reference_share + (1 - mapped_share) * (1 - reference_share)

    # The delta method. Each d_ is a pair: the change that one standard error of the user's accuracy
    # makes, and the change that one of the producer's makes.
    users_change = mapped_share * users_accuracy.standard_error
    producers_change = -reference_share * producers_accuracy.standard_error
    d_true_positives = np.array([users_change, 0])
    d_reference_share = np.array([users_change, producers_change]) / producers_accuracy.value
    d_observed = 2 * d_true_positives - d_reference_share
    d_expected = (2 * mapped_share - 1) * d_reference_share

    overall_accuracy = Estimate(observed, float(np.linalg.norm(d_observed)))
    if expected >= 1:
        return overall_accuracy, UNDEFINED
    kappa = (observed - expected) / (1 - expected)
    d_kappa = (d_observed - (1 - observed) / (1 - expected) * d_expected) / (1 - expected)
    return overall_accuracy, Estimate(kappa, float(np.linalg.norm(d_kappa)))


def _mark_plantation(
    assessment: Assessment, references: pd.Series, plantation_classes: Sequence[str]
) -> pd.Series:
    """Return which references are plantation, and note those that may have been meant to be."""
    keys = references.map(name_key)
    is_plantation = keys.isin([*_PLANTATION_LABELS, *map(name_key, plantation_classes)])
    if not is_plantation.any():
        raise InputError(
            f"No reference is plantation: they are {format_list(references.unique())}. Set "
            "compare.classes to those that are."
        )
    unexpected_labels = sorted(set(keys[~is_plantation]) - set(_OTHER_LABELS))
    if unexpected_labels:
        assessment.notes.append(
            f"These references count as no plantation: {format_list(unexpected_labels, 20)}."
        )
    return is_plantation


def _add_product_estimates(
    assessment: Assessment,
    product: str,
    region_areas: Mapping[str, float],
    mill_plantations: pd.DataFrame,
) -> None:
    """Add one map's four measures to an assessment that has the regions' confidences."""
    regions = [region for region in REGIONS_OF_PRODUCT[product] if region in region_areas]
    areas = np.array([region_areas[region] for region in regions], dtype=float)
    confidences = [assessment.estimates["confidence", region] for region in regions]
    users_accuracy = _weighted_mean(confidences, areas)

    producers_accuracy = UNDEFINED
    if len(mill_plantations):
        is_detected = mill_plantations[product].map(name_key).isin(_PLANTATION_LABELS)
        producers_accuracy = _estimate_proportion(is_detected)

    mapped_share = areas.sum() / sum(region_areas.values())
    overall_accuracy, kappa = overall_accuracy_and_kappa(
        users_accuracy, producers_accuracy, mapped_share
    )
    has_both_accuracies = not np.isnan(users_accuracy.value + producers_accuracy.value)
    if has_both_accuracies and np.isnan(overall_accuracy.value):
        assessment.notes.append(
            f"{product} has no overall accuracy or kappa: its producer's accuracy is so low "
            "that it would miss more plantation than there is land."
        )
    assessment.estimates["users_accuracy", product] = users_accuracy
    assessment.estimates["producers_accuracy", product] = producers_accuracy
    assessment.estimates["overall_accuracy", product] = overall_accuracy
    assessment.estimates["kappa", product] = kappa


def _weighted_mean(estimates: Sequence[Estimate], areas: np.ndarray) -> Estimate:
    """Return the mean of independent estimates, weighted by their areas."""
    if not estimates:
        return UNDEFINED
    weights = areas / areas.sum()
    values, standard_errors = np.array(estimates).T
    return Estimate(float(weights @ values), float(np.linalg.norm(weights * standard_errors)))


def _estimate_proportion(outcomes: pd.Series) -> Estimate:
    """Estimate the share of True from a simple random sample."""
    if outcomes.empty:
        return UNDEFINED
    counts = np.array([[[outcomes.sum(), (~outcomes).sum()]]])
    one_stratum = ErrorMatrix(counts, stratum_weights=np.ones(1))
    return one_stratum.area_proportion(np.array([[1, 0]]))
