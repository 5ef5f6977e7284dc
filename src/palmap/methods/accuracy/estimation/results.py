"""assessment.csv and assessment.json."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from palmap.data.json_files import write_json
from palmap.data.tables.table import write_table
from palmap.methods.accuracy.estimation.estimators import Estimate, Z
from palmap.report.assessments import FORMAT_VERSION

COLUMNS = ["measure", "class", "estimate", "standard_error", "ci95_half_width"]
FILES = "assessment.json", "assessment.csv", "zones.csv", "yearly.csv"


@dataclass
class Assessment:
    """Estimates, and all that a reader needs to judge them.

    Attributes:
        notes: Why a figure is missing or weak.
        left_out: How many rows of the table were not used, by the reason.
        details: The error matrix and the mapped areas.
    """

    estimator: str
    samples: int
    rows: list[tuple[str, str, float, float, float]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    left_out: dict[str, int] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    zones: pd.DataFrame | None = None
    yearly: pd.DataFrame | None = None

    def add(self, measure: str, name: str, estimate: Estimate) -> None:
        self.rows.append((measure, name, *estimate, Z * estimate.error))

    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self.rows, columns=COLUMNS)

    def write(self, folder: Path) -> None:
        write_table(folder / "assessment.csv", self.table().round(10))
        content = {
            "format_version": FORMAT_VERSION,
            "estimator": self.estimator,
            "samples": self.samples,
            "left_out": self.left_out,
            "notes": self.notes,
            **self.details,
            "estimates": _records(self.table()),
        }
        for name, areas in (("zones", self.zones), ("yearly", self.yearly)):
            if areas is not None:
                write_table(folder / f"{name}.csv", areas.round(4))
                content[name] = _records(areas)
        write_json(folder / "assessment.json", content)


def _records(table: pd.DataFrame) -> object:
    return json.loads(table.to_json(orient="records"))  # NaN becomes null
