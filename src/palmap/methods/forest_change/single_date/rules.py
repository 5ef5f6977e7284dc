"""thresholds.yaml: every zone's indices and limits, in a form that an operator can edit."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from palmap.core.errors import InputError
from palmap.data.bands import band_name
from palmap.data.json_files import check_version
from palmap.data.text import read_text
from palmap.methods.forest_change.single_date.thresholds import probability

FORMAT_VERSION = 1
_HEADER = """\
# An index is a sum of bands, each times its coefficient. In each year it has four limits:
# [non-forest below, forest from, forest to, non-forest above]. Edit this file, and give it as
# thresholds.path. A year that you delete is matched again, to the base year.
"""


@dataclass
class Rule:
    """One zone's (index, band) coefficients, and (index, 4) limits by year and by sub-zone."""

    bands: tuple[str, ...]
    coefficients: np.ndarray
    base_year: int
    limits: dict[int, np.ndarray]
    subzones: dict[int, dict[int, np.ndarray]] = field(default_factory=dict)

    def indices(self, values: np.ndarray, bands: tuple[str, ...]) -> np.ndarray:
        """Turn (band, pixel) values into (index, pixel). A sum rounds alike for any pixels."""
        rows = values[[bands.index(name) for name in self.bands]]
        return np.array([sum(map(np.multiply, own.tolist(), rows)) for own in self.coefficients])

    def chances(self, indices: np.ndarray, year: int, subzones: np.ndarray) -> np.ndarray:
        found = probability(indices, self.limits[year])
        for code, limits in self.subzones.get(year, {}).items():
            found[subzones == code] = probability(indices[:, subzones == code], limits)
        return found


def rules_text(rules: dict[str, Rule]) -> str:
    def rounded(limits: np.ndarray) -> list[list[float]]:
        return [[float(f"{value:.6g}") for value in row] for row in limits]

    zones: dict[str, Any] = {}
    for name, rule in rules.items():
        indices = [
            {
                band: float(c) if c % 1 else int(c)
                for band, c in zip(rule.bands, own, strict=True)
                if c
            }
            for own in rule.coefficients
        ]
        years = {year: rounded(limits) for year, limits in sorted(rule.limits.items())}
        zones[name] = {"indices": indices, "base_year": rule.base_year, "years": years}
        if parts := {
            y: {c: rounded(v) for c, v in own.items()} for y, own in rule.subzones.items() if own
        }:
            zones[name]["subzones"] = parts
    content = {"format_version": FORMAT_VERSION, "zones": zones}
    return _HEADER + yaml.safe_dump(
        content, sort_keys=False, allow_unicode=True, default_flow_style=None
    )


def read_rules(path: Path) -> dict[str, Rule]:
    return parse_rules(read_text(path), path)


def parse_rules(text: str, path: Path) -> dict[str, Rule]:
    where = "its top"
    try:
        # The base loader keeps a zone called "no" or "010" as text.
        content, rules = yaml.load(text.expandtabs(2), yaml.BaseLoader), {}
        check_version(path, int(content["format_version"]), FORMAT_VERSION)
        for name, zone in content["zones"].items():
            where = f"zone {name}"
            indices = [{band_name(b): float(c) for b, c in own.items()} for own in zone["indices"]]
            bands = tuple(dict.fromkeys(band for own in indices for band in own))
            coefficients = np.array([[own.get(band, 0) for band in bands] for own in indices])
            if not (coefficients.size and np.isfinite(coefficients).all()):
                raise ValueError("it needs an index")
            rule = rules[name] = Rule(bands, coefficients, int(zone["base_year"]), {})
            for year, rows in zone["years"].items():
                where = f"zone {name}, year {year}"
                rule.limits[int(year)] = _limits(rows, len(indices))
            for year, parts in (zone.get("subzones") or {}).items():
                where = f"zone {name}, the sub-zones of {year}"
                rule.subzones[int(year)] = {
                    int(c): _limits(r, len(indices)) for c, r in parts.items()
                }
            if rule.base_year not in rule.limits:
                raise ValueError(f"the base year {rule.base_year} has no limits")
    except (AttributeError, KeyError, TypeError, ValueError, yaml.YAMLError) as error:
        reason = (
            f"{error} is missing" if isinstance(error, KeyError) else " ".join(str(error).split())
        )
        raise InputError(
            f"{path}, at {where}: {reason}. Follow the form that palmap writes."
        ) from error
    return rules


def _limits(rows: list[list[str]], count: int) -> np.ndarray:
    if len(rows) != count or any(len(row) != 4 for row in rows):
        raise ValueError(f"each of the {count} indices needs four limits, with decimal points")
    limits = np.array(rows, dtype=float)
    if not (np.isfinite(limits).all() and (np.diff(limits) >= 0).all()):
        raise ValueError("the limits must ascend")
    return limits
