"""The report on an assessment."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from palmap.core.legend import colours_for
from palmap.report.assessments import read_assessment
from palmap.report.page import (
    Bar,
    Bars,
    Heading,
    PagePart,
    Picture,
    Pictures,
    Table,
    Text,
    format_number,
    format_with_interval,
)

_SHARES = {
    "confidence": "Share that is plantation",
    "users_accuracy": "User's accuracy",
    "producers_accuracy": "Producer's accuracy",
    "f1": "F1",
    "area_proportion": "Share of the area",
    "overall_accuracy": "Overall accuracy",
    "kappa": "Kappa",
}
_AREAS = {"area_ha": "Hectares", "area_as_size": "Area, in the units of the strata's sizes"}


def describe(run: Path) -> list[PagePart]:
    content = read_assessment(run, "run")
    rows = _estimates(content)
    left_out = ", ".join(f"{count} {reason}" for reason, count in content["left_out"].items())
    parts: list[PagePart] = [
        Text(
            f"{content['samples']} samples. Estimator: {content['estimator']}. Each ± is half a "
            "95 % interval." + f" Left out: {left_out}." * bool(left_out)
        ),
        *(Text(note, "notice") for note in content["notes"]),
    ]
    if "matrix" not in content:
        regions = rows["measure"] == "confidence"
        return [
            *parts,
            Table(_table(rows[~regions], "Map")),
            Table(_table(rows[regions], "Region")),
        ]
    whole = rows["class"] == ""
    overall = _table(rows[whole], "").iloc[0]
    return [
        *parts,
        Heading("Areas"),
        area_bars(content),
        *_years(content),
        *_zones(content),
        Heading("Accuracy"),
        Text(f"Overall accuracy is {overall.iloc[0]}, and kappa is {overall.iloc[1]}."),
        Table(_table(rows[~whole], "Class")),
        Heading("Error matrix"),
        Text("Rows are the map, and columns the reference.", "note"),
        Table(_matrix(content["matrix"], "counts", "{:.0f}"), "In samples"),
        Table(_matrix(content["matrix"], "proportions", "{:.4f}"), "In shares of the area"),
    ]


def _estimates(content: dict[str, Any]) -> pd.DataFrame:
    return pd.DataFrame(content["estimates"]).astype({"estimate": float, "ci95_half_width": float})


def _years(content: dict[str, Any]) -> list[PagePart]:
    if "yearly" not in content:
        return []
    from palmap.report.figures import area_chart  # matplotlib is slow to import

    yearly = pd.DataFrame(content["yearly"])
    names = tuple(yearly["class"].unique())
    chart = area_chart(None, dict(zip(names, colours_for(names), strict=True)), None, yearly)
    return [Pictures([Picture("By year, with 95 % intervals", chart)])]


def _table(rows: pd.DataFrame, title: str) -> pd.DataFrame:
    columns: dict[str, dict[str, str]] = {}
    for measure, own in rows.groupby("measure", sort=False):
        form = _area_form(own["estimate"]) if measure in _AREAS else "{:.3f}"
        columns[(_SHARES | _AREAS)[measure]] = {
            name: format_with_interval(value, half_width, form)
            for name, value, half_width in own[["class", "estimate", "ci95_half_width"]].to_numpy()
        }
    return pd.DataFrame(columns).rename_axis(title)


def _area_form(areas: pd.Series) -> str:
    return "{:,.0f}" if areas.max() >= 1000 else "{:,.1f}" if areas.max() >= 10 else "{:.3f}"


def area_bars(content: dict[str, Any]) -> Bars:
    rows = _estimates(content)
    measure = next((name for name in _AREAS if name in set(rows["measure"])), "area_proportion")
    own, matrix = rows[rows["measure"] == measure], content["matrix"]
    # Where the strata are not the map's classes, the mapped area is an estimate too.
    estimated = np.sum(matrix["proportions"], axis=1) * own["estimate"].sum()
    mapped = content.get("mapped") or dict(zip(matrix["classes"], estimated, strict=True))
    bars = [
        Bar(name, mapped.get(name, 0.0), value, half_width)
        for name, value, half_width in own[["class", "estimate", "ci95_half_width"]].to_numpy()
    ]
    caption = (_SHARES | _AREAS)[measure] + " (mapped: as in the sample)" * (
        "mapped" not in content
    )
    return Bars(caption, bars, _area_form(own["estimate"]))


def _zones(content: dict[str, Any]) -> list[PagePart]:
    if "zones" not in content:
        return []
    zones = pd.DataFrame(content["zones"])
    zones["text"] = list(map(format_with_interval, zones["area_ha"], zones["ci95_half_width"]))
    areas = zones.pivot_table("text", "zone", "class", "first", sort=False)
    first = zones.groupby("zone", sort=False).first()
    more = {"Samples": first["samples"], "Not assessed": first["unassessed_ha"].map(format_number)}
    return [
        Table(
            pd.concat([areas, pd.DataFrame(more)], axis=1).rename_axis("Zone"), "Hectares by zone"
        )
    ]


def _matrix(matrix: dict[str, Any], kind: str, form: str) -> pd.DataFrame:
    cells, names = np.pad(np.array(matrix[kind], dtype=float), (0, 1)), [*matrix["classes"], "All"]
    cells[-1], cells[:, -1] = cells.sum(axis=0), np.append(cells[:-1].sum(axis=1), cells.sum())
    return pd.DataFrame(cells, names, names).map(form.format)
