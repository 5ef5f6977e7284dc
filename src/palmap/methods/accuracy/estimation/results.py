"""The results of an assessment, and the files and messages that they become."""

import json
import logging
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from palmap.core.errors import format_list
from palmap.data.json_files import write_json
from palmap.data.tables.table import write_table
from palmap.methods.accuracy.estimation.estimators import Estimate
from palmap.report.assessments import ASSESSMENT_FILE, FORMAT_VERSION

log = logging.getLogger(__name__)

FILES = ASSESSMENT_FILE, "assessment.csv", "zones.csv", "yearly.csv"

_COLUMNS = ["measure", "class", "estimate", "standard_error", "ci95_half_width"]
_SUMMARY_FORMATS = {"overall_accuracy": "{:.3f} ± {:.3f}", "area_ha": "{:,.1f} ± {:,.1f}"}


@dataclass
class Assessment:
    """Estimates, and all that a reader needs to judge them.

    Attributes:
        estimator: The estimator's name, as the report shows it.
        sample_size: The number of units that were used.
        estimates: By measure and class. The class is "" for a measure of the whole map.
        notes: Why a figure is missing or weak.
        left_out: How many units were not used, by the reason.
        details: More keys of assessment.json, where they apply: "unassessed" (the area of strata
            without samples), "matrix", "mapped" (each class's area in the map) and "year".
        zone_areas: The rows of zones.csv.
        yearly_areas: The rows of yearly.csv.
    """

    estimator: str
    sample_size: int
    estimates: dict[tuple[str, str], Estimate] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    left_out: dict[str, int] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    zone_areas: pd.DataFrame | None = None
    yearly_areas: pd.DataFrame | None = None

    def table(self) -> pd.DataFrame:
        """Return the rows of assessment.csv."""
        rows = [
            (measure, class_name, estimate.value, estimate.standard_error, estimate.half_width)
            for (measure, class_name), estimate in self.estimates.items()
        ]
        return pd.DataFrame(rows, columns=_COLUMNS)

    def write(self, folder: Path) -> None:
        """Write each table as a CSV file, and everything as assessment.json."""
        estimates = self.table()
        write_table(folder / "assessment.csv", estimates.round(10))
        content = {
            "format_version": FORMAT_VERSION,
            "estimator": self.estimator,
            "samples": self.sample_size,
            "left_out": self.left_out,
            "notes": self.notes,
            **self.details,
            "estimates": _json_records(estimates),
        }
        for name, areas in (("zones", self.zone_areas), ("yearly", self.yearly_areas)):
            if areas is not None:
                write_table(folder / f"{name}.csv", areas.round(4))
                content[name] = _json_records(areas)
        write_json(folder / ASSESSMENT_FILE, content)

    def log_warnings(self) -> None:
        """Warn of the units that were left out, and of each missing or weak figure."""
        if self.left_out:
            log.warning("Left out: %s", format_left_out(self.left_out))
        for note in self.notes:
            log.warning("%s", note)

    def summary(self) -> list[str]:
        """Return the estimator, the overall accuracy and the hectares, as lines for the user."""
        lines = [f"{self.sample_size} samples; estimator: {self.estimator}"]
        for (measure, class_name), estimate in self.estimates.items():
            if measure in _SUMMARY_FORMATS and not np.isnan(estimate.value):
                label = f"{measure} {class_name}".strip()
                interval = _SUMMARY_FORMATS[measure].format(estimate.value, estimate.half_width)
                lines.append(f"{label}: {interval}")
        return lines


def format_left_out(left_out: dict[str, int]) -> str:
    """Return counts by reason as text, such as "3 unlabelled, 2 duplicate"."""
    return format_list(f"{count} {reason}" for reason, count in left_out.items())


def _json_records(table: pd.DataFrame) -> object:
    return json.loads(table.to_json(orient="records"))  # NaN becomes null
