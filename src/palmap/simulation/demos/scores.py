"""Scores maps against a known truth, pixel by pixel."""

import numpy as np

from palmap.core.maps import MISSING, Maps
from palmap.methods.landcover.species import conversion_year


def score_maps(maps: Maps, truth: Maps, plantation: str) -> dict[str, float]:
    """Score every pixel-year that has a true class. One that is left unmapped counts as wrong.

    Args:
        maps: Their classes are matched to the truth's by name.
        truth: On the same grid and years.
        plantation: The class whose accuracy and conversions are scored.
    """
    mapped = _reindexed(maps, truth.names)
    true = truth.classes
    target = truth.names.index(plantation)
    has_truth = true != MISSING
    hits = ((mapped == target) & (true == target)).sum()
    mapped_count = (has_truth & (mapped == target)).sum()
    true_count = (true == target).sum()
    is_stable = has_truth[1:] & (true[1:] == true[:-1])
    is_stable &= (mapped[1:] != MISSING) & (mapped[:-1] != MISSING)

    mapped_year = conversion_year(mapped, truth.years, target).astype(int)
    true_year = conversion_year(true, truth.years, target).astype(int)
    year_error = np.abs(mapped_year - true_year)
    is_converted = true_year > 0
    is_detected = is_converted & (mapped_year > 0)
    is_mapped_conversion = has_truth[0] & (mapped_year > 0)
    is_mapped_at_first = has_truth[0] & (mapped[0] == target)
    return {
        "overall_accuracy": float((mapped == true)[has_truth].mean()),
        "plantation_users_accuracy": float(hits / max(mapped_count, 1)),
        "plantation_producers_accuracy": float(hits / true_count),
        "plantation_f1": float(2 * hits / (mapped_count + true_count)),
        "false_changes": float((mapped[1:] != mapped[:-1])[is_stable].mean()),
        "conversions_within_a_year": float((year_error <= 1)[is_converted].mean()),
        "conversions_found": float(is_detected.sum() / is_converted.sum()),
        "conversion_year_error": float(year_error[is_detected].sum() / max(is_detected.sum(), 1)),
        "conversions_real": float(is_detected.sum() / max(is_mapped_conversion.sum(), 1)),
        "first_year_plantation": float(is_mapped_at_first.sum() / (true[0] == target).sum()),
    }


def score_species(species: Maps, truth: Maps) -> float:
    """Return the share of rightly mapped plantation pixel-years that have the right species."""
    mapped = _reindexed(species, truth.names)
    in_both = (mapped != MISSING) & (truth.classes != MISSING)
    return float((mapped == truth.classes)[in_both].sum() / max(in_both.sum(), 1))


def _reindexed(maps: Maps, names: tuple[str, ...]) -> np.ndarray:
    """Return the maps' classes as indices into `names`."""
    new_index = np.full(MISSING + 1, MISSING, dtype=np.uint8)
    new_index[: len(maps.names)] = [names.index(name) for name in maps.names]
    return new_index[maps.classes]
