"""Scores maps against a known truth, pixel by pixel."""

import numpy as np

from palmap.core.maps import MISSING, Maps
from palmap.methods.landcover.species import conversion_year


def by_name(maps: Maps, names: tuple[str, ...]) -> np.ndarray:
    """Return the maps' classes as indices into `names`."""
    index = np.full(MISSING + 1, MISSING, dtype=np.uint8)
    index[: len(maps.names)] = [names.index(name) for name in maps.names]
    return index[maps.classes]


def score_maps(maps: Maps, truth: Maps, plantation: str) -> dict[str, float]:
    """Score every pixel-year that has a true class. One that is left unmapped counts as wrong."""
    mapped, real, target = by_name(maps, truth.names), truth.classes, truth.names.index(plantation)
    known = real != MISSING
    hits = ((mapped == target) & (real == target)).sum()
    claimed, present = (known & (mapped == target)).sum(), (real == target).sum()
    steady = (
        known[1:] & (real[1:] == real[:-1]) & (mapped[1:] != MISSING) & (mapped[:-1] != MISSING)
    )
    found, true = (conversion_year(c, truth.years, target).astype(int) for c in (mapped, real))
    dated = (true > 0) & (found > 0)
    return {
        "overall_accuracy": float((mapped == real)[known].mean()),
        "plantation_users_accuracy": float(hits / max(claimed, 1)),
        "plantation_producers_accuracy": float(hits / present),
        "plantation_f1": float(2 * hits / (claimed + present)),
        "false_changes": float((mapped[1:] != mapped[:-1])[steady].mean()),
        "conversions_within_a_year": float((np.abs(found - true) <= 1)[true > 0].mean()),
        "conversions_found": float(dated.sum() / (true > 0).sum()),
        "conversion_year_error": float(np.abs(found - true)[dated].sum() / max(dated.sum(), 1)),
    }


def score_species(species: Maps, truth: Maps) -> float:
    """Return the share of rightly mapped plantation pixel-years that have the right species."""
    mapped = by_name(species, truth.names)
    both = (mapped != MISSING) & (truth.classes != MISSING)
    return float((mapped == truth.classes)[both].sum() / max(both.sum(), 1))
