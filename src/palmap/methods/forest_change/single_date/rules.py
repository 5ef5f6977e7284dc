"""Each zone's indices and limits, and thresholds.yaml, in which an operator can edit them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from palmap.core.errors import InputError
from palmap.data.bands import band_name
from palmap.data.json_files import check_version
from palmap.data.text import read_text
from palmap.methods.forest_change.single_date.thresholds import LIMIT_COUNT, forest_probability

FORMAT_VERSION = 1
RULES_FILE = "thresholds.yaml"
_HEADER = """\
# An index is a sum of bands, each times its coefficient. In each year it has four limits:
# [non-forest below, forest from, forest to, non-forest above]. Edit this file, and give it as
# thresholds.path. A year that you delete is matched again, to the base year.
"""


@dataclass
class ZoneRule:
    """How one zone's composites become probabilities of forest.

    Attributes:
        bands: The bands that the indices use.
        coefficients: (index, band) the weight of each band in each index.
        base_year: The year to which the others are matched.
        limits: By year, the (index, 4) limits.
        subzone_limits: By year and code, the limits that replace those within a sub-zone.
    """

    bands: tuple[str, ...]
    coefficients: np.ndarray
    base_year: int
    limits: dict[int, np.ndarray]
    subzone_limits: dict[int, dict[int, np.ndarray]] = field(default_factory=dict)

    def compute_indices(self, layers: np.ndarray, bands: tuple[str, ...]) -> np.ndarray:
        """Turn (layer, pixel) values, whose first layers are the `bands`, into (index, pixel)."""
        spectra = layers[[bands.index(name) for name in self.bands]]
        # Unlike a matrix product, this sum rounds alike whichever pixels are computed together.
        return np.array([sum(map(np.multiply, row, spectra)) for row in self.coefficients.tolist()])

    def probability(self, indices: np.ndarray, year: int, subzone: np.ndarray) -> np.ndarray:
        """Return each pixel's probability of forest.

        Args:
            indices: (index, pixel) values.
            year: The year whose limits apply.
            subzone: (pixel,) the code of the sub-zone, or -1.
        """
        probability = forest_probability(indices, self.limits[year])
        for code, limits in self.subzone_limits.get(year, {}).items():
            inside = subzone == code
            probability[inside] = forest_probability(indices[:, inside], limits)
        return probability


def write_rules(path: Path, rules: Mapping[str, ZoneRule]) -> None:
    """Write the rule of each zone, with its limits rounded to six digits."""
    zones = {zone: _describe_rule(rule) for zone, rule in rules.items()}
    text = yaml.safe_dump(
        {"format_version": FORMAT_VERSION, "zones": zones},
        sort_keys=False,
        allow_unicode=True,
        default_flow_style=None,
    )
    path.write_text(_HEADER + text, encoding="utf-8")


def _describe_rule(rule: ZoneRule) -> dict[str, Any]:
    description: dict[str, Any] = {
        "indices": [_describe_index(rule.bands, row) for row in rule.coefficients],
        "base_year": rule.base_year,
        "years": {year: _round_limits(limits) for year, limits in sorted(rule.limits.items())},
    }
    subzones = {
        year: {code: _round_limits(limits) for code, limits in limits_by_code.items()}
        for year, limits_by_code in rule.subzone_limits.items()
        if limits_by_code
    }
    if subzones:
        description["subzones"] = subzones
    return description


def _describe_index(bands: tuple[str, ...], coefficients: np.ndarray) -> dict[str, float]:
    return {
        band: float(coefficient) if coefficient % 1 else int(coefficient)
        for band, coefficient in zip(bands, coefficients, strict=True)
        if coefficient
    }


def _round_limits(limits: np.ndarray) -> list[list[float]]:
    return [[float(f"{limit:.6g}") for limit in row] for row in limits]


def read_rules(path: Path) -> dict[str, ZoneRule]:
    """Return the rule of each zone. A fault is reported with its place in the file."""
    text = read_text(path)
    rules = {}
    place = "its top"
    try:
        # The base loader keeps a zone called "no" or "010" as text.
        document = yaml.load(text.expandtabs(2), yaml.BaseLoader)
        check_version(path, int(document["format_version"]), FORMAT_VERSION)
        for zone, description in document["zones"].items():
            place = f"zone {zone}"
            bands, coefficients = _parse_indices(description["indices"])
            rule = ZoneRule(bands, coefficients, int(description["base_year"]), limits={})
            for year, rows in description["years"].items():
                place = f"zone {zone}, year {year}"
                rule.limits[int(year)] = _parse_limits(rows, len(coefficients))
            for year, rows_by_code in (description.get("subzones") or {}).items():
                place = f"zone {zone}, the sub-zones of {year}"
                rule.subzone_limits[int(year)] = {
                    int(code): _parse_limits(rows, len(coefficients))
                    for code, rows in rows_by_code.items()
                }
            if rule.base_year not in rule.limits:
                raise ValueError(f"the base year {rule.base_year} has no limits")
            rules[zone] = rule
    except (AttributeError, KeyError, TypeError, ValueError, yaml.YAMLError) as error:
        is_missing_key = isinstance(error, KeyError)
        reason = f"{error} is missing" if is_missing_key else " ".join(str(error).split())
        raise InputError(
            f"{path}, at {place}: {reason}. Follow the form that palmap writes."
        ) from error
    return rules


def _parse_indices(entries: list[dict[str, str]]) -> tuple[tuple[str, ...], np.ndarray]:
    """Return the bands that any index uses, and the (index, band) coefficients."""
    indices = [
        {band_name(band): float(coefficient) for band, coefficient in entry.items()}
        for entry in entries
    ]
    bands = tuple(dict.fromkeys(band for index in indices for band in index))
    coefficients = np.array([[index.get(band, 0) for band in bands] for index in indices])
    if not (coefficients.size and np.isfinite(coefficients).all()):
        raise ValueError("it needs an index")
    return bands, coefficients


def _parse_limits(rows: list[list[str]], index_count: int) -> np.ndarray:
    if len(rows) != index_count or any(len(row) != LIMIT_COUNT for row in rows):
        raise ValueError(
            f"each of the {index_count} indices needs four limits, with decimal points"
        )
    limits = np.array(rows, dtype=float)
    if not (np.isfinite(limits).all() and (np.diff(limits) >= 0).all()):
        raise ValueError("the limits must ascend")
    return limits
