"""The report on an assessment. Throughout, `assessment` is the content of assessment.json."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from palmap.core.legend import colours_for
from palmap.report.assessments import read_assessment
from palmap.report.page import (
    AreaBar,
    AreaBars,
    Gallery,
    Heading,
    PagePart,
    Paragraph,
    Picture,
    Table,
    format_number,
    format_with_interval,
)

_AREA_MEASURES = "area_ha", "area_as_size"
_MEASURE_TITLES = {
    "confidence": "Share that is plantation",
    "users_accuracy": "User's accuracy",
    "producers_accuracy": "Producer's accuracy",
    "f1": "F1",
    "area_proportion": "Share of the area",
    "overall_accuracy": "Overall accuracy",
    "kappa": "Kappa",
    "area_ha": "Hectares",
    "area_as_size": "Area, in the units of the strata's sizes",
}
_INTERVAL_COLUMNS = ["class", "estimate", "ci95_half_width"]


def describe(run: Path) -> list[PagePart]:
    """Return the parts of the page for an output folder of `palmap assess`."""
    assessment = read_assessment(run, "run")
    is_comparison = "matrix" not in assessment
    if is_comparison:
        return [*_introduction(assessment), *_comparison_tables(assessment)]
    return [
        *_introduction(assessment),
        *_area_section(assessment),
        *_accuracy_section(assessment),
        *_error_matrix_section(assessment["matrix"]),
    ]


def area_bars(assessment: dict[str, Any]) -> AreaBars:
    """Return bars of each class's mapped area, and of its area adjusted for map error."""
    estimates = _estimates(assessment)
    measures = set(estimates["measure"])
    measure = next((name for name in _AREA_MEASURES if name in measures), "area_proportion")
    areas = estimates[estimates["measure"] == measure]

    caption = _MEASURE_TITLES[measure]
    if "mapped" in assessment:
        mapped_areas = assessment["mapped"]
    else:
        # Where the strata are not the map's classes, the mapped area is an estimate too.
        matrix = assessment["matrix"]
        row_totals = np.sum(matrix["proportions"], axis=1) * areas["estimate"].sum()
        mapped_areas = dict(zip(matrix["classes"], row_totals, strict=True))
        caption += " (mapped: as in the sample)"

    bars = [
        AreaBar(name, mapped_areas.get(name, 0.0), area, half_width)
        for name, area, half_width in areas[_INTERVAL_COLUMNS].to_numpy()
    ]
    return AreaBars(caption, bars, _area_format(areas["estimate"]))


def _introduction(assessment: dict[str, Any]) -> list[PagePart]:
    text = (
        f"{assessment['samples']} samples. Estimator: {assessment['estimator']}. Each ± is half a "
        "95 % interval."
    )
    if assessment["left_out"]:
        reasons = (f"{count} {reason}" for reason, count in assessment["left_out"].items())
        text += f" Left out: {', '.join(reasons)}."
    return [Paragraph(text), *(Paragraph(note, "notice") for note in assessment["notes"])]


def _comparison_tables(assessment: dict[str, Any]) -> list[PagePart]:
    estimates = _estimates(assessment)
    is_of_region = estimates["measure"] == "confidence"
    return [
        Table(_tabulate_intervals(estimates[~is_of_region], "Map")),
        Table(_tabulate_intervals(estimates[is_of_region], "Region")),
    ]


def _area_section(assessment: dict[str, Any]) -> list[PagePart]:
    section: list[PagePart] = [Heading("Areas"), area_bars(assessment)]
    if "yearly" in assessment:
        section.append(_yearly_chart(pd.DataFrame(assessment["yearly"])))
    if "zones" in assessment:
        section.append(_zone_table(pd.DataFrame(assessment["zones"])))
    return section


def _yearly_chart(yearly_areas: pd.DataFrame) -> Gallery:
    from palmap.report.figures import area_chart  # matplotlib is slow to import

    classes = tuple(yearly_areas["class"].unique())
    colours = dict(zip(classes, colours_for(classes), strict=True))
    chart = area_chart(None, colours, estimated=yearly_areas)
    return Gallery([Picture("By year, with 95 % intervals", chart)])


def _zone_table(zone_areas: pd.DataFrame) -> Table:
    intervals = map(format_with_interval, zone_areas["area_ha"], zone_areas["ci95_half_width"])
    class_columns = zone_areas.assign(interval=list(intervals)).pivot_table(
        "interval", index="zone", columns="class", aggfunc="first", sort=False
    )
    zones = zone_areas.groupby("zone", sort=False).first()
    zone_columns = pd.DataFrame(
        {"Samples": zones["samples"], "Not assessed": zones["unassessed_ha"].map(format_number)}
    )
    table = pd.concat([class_columns, zone_columns], axis=1)
    return Table(table.rename_axis("Zone"), "Hectares by zone")


def _accuracy_section(assessment: dict[str, Any]) -> list[PagePart]:
    estimates = _estimates(assessment)
    is_overall = estimates["class"] == ""
    overall_accuracy, kappa = _tabulate_intervals(estimates[is_overall], "").iloc[0]
    return [
        Heading("Accuracy"),
        Paragraph(f"Overall accuracy is {overall_accuracy}, and kappa is {kappa}."),
        Table(_tabulate_intervals(estimates[~is_overall], "Class")),
    ]


def _error_matrix_section(matrix: dict[str, Any]) -> list[PagePart]:
    counts = _add_totals(matrix["counts"], matrix["classes"])
    proportions = _add_totals(matrix["proportions"], matrix["classes"])
    return [
        Heading("Error matrix"),
        Paragraph("Rows are the map, and columns the reference.", "note"),
        Table(counts.map("{:.0f}".format), "In samples"),
        Table(proportions.map("{:.4f}".format), "In shares of the area"),
    ]


def _add_totals(matrix: list[list[float]], classes: list[str]) -> pd.DataFrame:
    """Return an error matrix with a last row and a last column of totals."""
    cells = np.pad(np.array(matrix, dtype=float), (0, 1))
    column_totals = cells.sum(axis=0)
    row_totals = cells[:-1].sum(axis=1)
    grand_total = cells.sum()
    cells[-1] = column_totals
    cells[:, -1] = np.append(row_totals, grand_total)
    labels = [*classes, "All"]
    return pd.DataFrame(cells, index=labels, columns=labels)


def _estimates(assessment: dict[str, Any]) -> pd.DataFrame:
    """Return a row for each measure and class, with NaN where the JSON has null."""
    estimates = pd.DataFrame(assessment["estimates"])
    return estimates.astype({"estimate": float, "ci95_half_width": float})


def _tabulate_intervals(estimates: pd.DataFrame, row_title: str) -> pd.DataFrame:
    """Return "estimate ± half-width" as text, with a row a class and a column a measure."""
    columns: dict[str, dict[str, str]] = {}
    for measure, rows in estimates.groupby("measure", sort=False):
        number_format = _area_format(rows["estimate"]) if measure in _AREA_MEASURES else "{:.3f}"
        columns[_MEASURE_TITLES[measure]] = {
            name: format_with_interval(estimate, half_width, number_format)
            for name, estimate, half_width in rows[_INTERVAL_COLUMNS].to_numpy()
        }
    return pd.DataFrame(columns).rename_axis(row_title)


def _area_format(areas: pd.Series) -> str:
    """Return a number format with fewer decimals the larger the areas are."""
    if areas.max() >= 1000:
        return "{:,.0f}"
    if areas.max() >= 10:
        return "{:,.1f}"
    return "{:.3f}"
