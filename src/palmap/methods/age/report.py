"""The report on stand ages."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from palmap.data.json_files import read_json
from palmap.data.paths import existing_file
from palmap.data.rasters.geotiff import read_downsampled
from palmap.data.tables.table import read_frame
from palmap.report.colours import species_colours
from palmap.report.figures import bar_chart, new_axes, render
from palmap.report.maps import MAX_IMAGE_EDGE, coded_image, colour_ramp, scale_bar
from palmap.report.page import Heading, PagePart, Picture, Pictures, Table, Text, format_number

_BACKGROUND = {"no stand found": "#eeeeea", "older than the record": "#8a8473"}
_OLDER, _AGE_CLASSES = 4, 8  # the code in status.tif; the most colours in a map
_COLUMNS = {
    "r2": "R²",
    "spread_of_a": "Spread of a",
    "age_published": "Age by the published rule",
    "age_likelihood": "Age by likelihood",
    "error_percent": "Error, %",
    "low_at_age": "False low at age",
}


def describe(run: Path) -> list[PagePart]:
    content = read_json(existing_file(run / "age.json", "run"))
    years, species = content["years"], pd.DataFrame(content["species"]).set_index("name")
    examples = [Picture(_caption(own), _trajectory(own, years)) for own in content["examples"]]
    method = (
        f"Method: {content['method']}, on {years[0]} to {years[-1]}. A stand is 1 in its planting "
        "year. Natural regrowth on cleared land looks the same as a planted stand."
    )
    return [
        Text(method),
        *result_parts(run, years),
        Heading("Trajectories"),
        Pictures(examples),
        Table(
            species.astype(str).rename_axis("Species"),
            "The ranges of a and b, and the rates learnt",
        ),
        *_validation(content["validation"]),
        Heading("Sensitivity"),
        Text(
            "The paper's mean curve, for a stand of age 10. An age of 0 means that it is missed.",
            "note",
        ),
        Table(_trials(content["errors"]), "With an error in every year"),
        Table(
            _trials(content["false_lows"]), "With one year lowered to 0.2, and fitted from there"
        ),
    ]


def result_parts(run: Path, years: list[int]) -> list[PagePart]:
    if not (run / "areas.csv").exists():
        ages = read_frame(run / "ages.csv", ("sample_id", "status")).set_index("sample_id").head(50)
        return [
            Table(
                ages.map(
                    lambda cell: cell if isinstance(cell, str) else format_number(cell, "{:g}")
                ),
                "The first samples",
            )
        ]
    paths = [*run.glob("age.tif"), *sorted(run.glob("[!.]*/age.tif"))]
    pictures = [_age_map(path, years, path.parent.name * (len(paths) > 1)) for path in paths]
    areas = read_frame(run / "areas.csv", ("status", "species"))
    planted = areas[areas["planting_year"] > 0].replace({"species": {"": "planted"}})
    if len(planted):
        by_year = planted.pivot_table("area_ha", "planting_year", "species", "sum").reindex(years)
        chart = bar_chart(by_year, "hectares", [*species_colours(by_year.columns).values()], True)
        pictures.append(Picture("Standing area by planting year", chart))
    totals = "".join(
        f"; {name}: {area:,.0f} ha"
        for name, area in areas.groupby("status")["area_ha"].sum().items()
    )
    return [
        Heading("Planted stands"),
        Text(totals[2:].capitalize() + "." if totals else "No stand was found."),
        Pictures(pictures),
    ]


def _age_map(path: Path, years: list[int], tile: str) -> Picture:
    (grid, ages), (_, status) = (
        read_downsampled(p, MAX_IMAGE_EDGE) for p in (path, path.with_name("status.tif"))
    )
    width = -(-(len(years) - 2) // _AGE_CLASSES)
    firsts = range(3, len(years) + 1, width)
    names = [f"{age} to {age + width - 1}" if width > 1 else str(age) for age in firsts]
    legend = _BACKGROUND | dict(zip(names, colour_ramp(len(names))[::-1], strict=True))
    age = ages[0].astype(int)
    codes = np.ma.where(age > 0, 2 + (age - 3) // width, status[0] == _OLDER).filled(-1)
    image = coded_image(codes, dict(enumerate(legend.values())))
    return Picture(f"{tile} Age in {years[-1]}, years".strip(), image, scale_bar(grid), legend)


def _caption(example: dict[str, Any]) -> str:
    if not (year := example["planting_year"]):
        return "No stand found"
    a, b, r2 = (format_number(example[name], "{:.2f}") for name in ("a", "b", "r2"))
    return f"{year}: a = {a}, b = {b}, R² = {r2}"


def _trajectory(example: dict[str, Any], years: list[int]) -> str:
    axes = new_axes(3)
    axes.plot(years, np.array(example["ndvi"], dtype=float), "o:", color="#555555", markersize=4)
    if example["a"] is not None:
        age = np.linspace(1, min(10, years[-1] + 1 - example["planting_year"]))
        curve = example["a"] * np.log(age) + example["b"]
        axes.plot(example["planting_year"] + age - 1, curve, color="#d55e00", linewidth=2)
    axes.set(ylabel="NDVI", ylim=(0, 1))
    axes.locator_params("x", integer=True)
    return render(axes)


def _validation(found: dict[str, Any] | None) -> list[PagePart]:
    if not found:
        return []
    accuracy, kappa, rmse, r2 = (
        format_number(found[n], "{:.2f}") for n in ("overall_accuracy", "kappa", "rmse_years", "r2")
    )
    names = found["matrix"]["classes"]
    bias = pd.DataFrame(found["bias_by_age"], columns=["age", "stands", "bias_years"]).set_index(
        "age"
    )
    bias = (
        bias.round(2).set_axis(["Stands", "Mapped less true age"], axis=1).rename_axis("True age")
    )
    return [
        Heading("Validation"),
        Text(
            f"{found['points']} held-out points: accuracy {accuracy}, kappa {kappa}. "
            f"Age: RMSE {rmse} years, R² {r2}."
        ),
        Table(pd.DataFrame(found["matrix"]["counts"], names, names), "Rows are the map"),
        Table(bias, "Bias by age"),
    ]


def _trials(columns: dict[str, list[float]]) -> pd.DataFrame:
    table = pd.DataFrame(columns).round(2).map("{:g}".format).rename(columns=_COLUMNS)
    return table.set_index(table.columns[0])
