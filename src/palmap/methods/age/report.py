"""The report on stand ages: the maps and areas, example trajectories, and the evaluation."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from palmap.data.json_files import read_json
from palmap.data.paths import existing_file
from palmap.data.rasters.opening import read_downsampled
from palmap.data.tables.table import read_output_table
from palmap.report.colours import species_colours
from palmap.report.figures import bar_chart, encode_figure, new_axes
from palmap.report.maps import MAX_IMAGE_EDGE_PIXELS, code_map_image, colour_ramp, scale_bar
from palmap.report.page import Gallery, Heading, PagePart, Paragraph, Picture, Table, format_number

_UNDATED_COLOURS = {"no stand found": "#eeeeea", "older than the record": "#8a8473"}
_OLDER_THAN_RECORD_CODE = 4  # in status.tif
_YOUNGEST_AGE = 3
_OLDEST_FITTED_AGE = 10
_MAX_AGE_CLASSES = 8
_MAX_LISTED_SAMPLES = 50
_TRIAL_HEADINGS = {
    "r2": "R²",
    "spread_of_a": "Spread of a",
    "age_published": "Age by the published rule",
    "age_likelihood": "Age by likelihood",
    "error_percent": "Error, %",
    "low_at_age": "False low at age",
}


def describe(run: Path) -> list[PagePart]:
    """Return the whole report on an output folder of `palmap age`."""
    evaluation = read_json(existing_file(run / "age.json", "run"))
    years = evaluation["years"]
    trajectories = [
        Picture(_trajectory_caption(example), _trajectory_plot(example, years))
        for example in evaluation["examples"]
    ]
    introduction = (
        f"Method: {evaluation['method']}, on {years[0]} to {years[-1]}. A stand is 1 in its "
        "planting year. Natural regrowth on cleared land looks the same as a planted stand."
    )
    return [
        Paragraph(introduction),
        *result_parts(run, years),
        Heading("Trajectories"),
        Gallery(trajectories),
        *_validation_section(evaluation["validation"]),
        *_model_section(evaluation),
    ]


def result_parts(run: Path, years: list[int]) -> list[PagePart]:
    """Return the maps and the areas of a run on imagery, or the first ages of a run on a table."""
    if not (run / "areas.csv").exists():
        return [_first_samples_table(run / "ages.csv")]
    paths = [*run.glob("age.tif"), *sorted(run.glob("[!.]*/age.tif"))]
    pictures = [_age_map(path, years, path.parent.name if len(paths) > 1 else "") for path in paths]
    areas = read_output_table(run / "areas.csv", ("status", "species"))
    planted = areas[areas["planting_year"] > 0].replace({"species": {"": "planted"}})
    if len(planted):
        by_year = planted.pivot_table("area_ha", "planting_year", "species", "sum").reindex(years)
        colours = list(species_colours(by_year.columns).values())
        chart = bar_chart(by_year, "hectares", colours, stacked=True)
        pictures.append(Picture("Standing area by planting year", chart))
    area_by_status = areas.groupby("status")["area_ha"].sum()
    totals = "; ".join(f"{status}: {area:,.0f} ha" for status, area in area_by_status.items())
    return [
        Heading("Planted stands"),
        Paragraph(f"{totals.capitalize()}." if totals else "No stand was found."),
        Gallery(pictures),
    ]


def _first_samples_table(path: Path) -> Table:
    ages = read_output_table(path, ("sample_id", "status")).set_index("sample_id")
    cells = ages.head(_MAX_LISTED_SAMPLES).map(
        lambda cell: cell if isinstance(cell, str) else format_number(cell, "{:g}")
    )
    return Table(cells, "The first samples")


def _age_map(path: Path, years: list[int], tile_name: str) -> Picture:
    grid, age_bands = read_downsampled(path, MAX_IMAGE_EDGE_PIXELS)
    _, status_bands = read_downsampled(path.with_name("status.tif"), MAX_IMAGE_EDGE_PIXELS)
    datable_ages = range(_YOUNGEST_AGE, len(years) + 1)
    class_years = math.ceil(len(datable_ages) / _MAX_AGE_CLASSES)
    class_names = [
        f"{age} to {age + class_years - 1}" if class_years > 1 else str(age)
        for age in datable_ages[::class_years]
    ]
    class_colours = colour_ramp(len(class_names))[::-1]
    legend = _UNDATED_COLOURS | dict(zip(class_names, class_colours, strict=True))

    age = age_bands[0].astype(int)
    dated_codes = len(_UNDATED_COLOURS) + (age - _YOUNGEST_AGE) // class_years
    undated_codes = status_bands[0] == _OLDER_THAN_RECORD_CODE
    codes = np.ma.where(age > 0, dated_codes, undated_codes).filled(-1)
    image = code_map_image(codes, dict(enumerate(legend.values())))
    caption = f"{tile_name} Age in {years[-1]}, years".strip()
    return Picture(caption, image, scale_bar(grid), legend)


def _trajectory_caption(example: dict[str, Any]) -> str:
    if not example["planting_year"]:
        return "No stand found"
    a, b, r2 = (format_number(example[name], "{:.2f}") for name in ("a", "b", "r2"))
    return f"{example['planting_year']}: a = {a}, b = {b}, R² = {r2}"


def _trajectory_plot(example: dict[str, Any], years: list[int]) -> str:
    """Draw a pixel's yearly NDVI, with its growth curve if it has one."""
    axes = new_axes(3)
    axes.plot(years, np.array(example["ndvi"], dtype=float), "o:", color="#555555", markersize=4)
    if example["a"] is not None:
        final_age = years[-1] + 1 - example["planting_year"]
        age = np.linspace(1, min(_OLDEST_FITTED_AGE, final_age))
        curve = example["a"] * np.log(age) + example["b"]
        axes.plot(example["planting_year"] + age - 1, curve, color="#d55e00", linewidth=2)
    axes.set(ylabel="NDVI", ylim=(0, 1))
    axes.locator_params("x", integer=True)
    return encode_figure(axes)


def _validation_section(validation: dict[str, Any] | None) -> list[PagePart]:
    if not validation:
        return []
    accuracy, kappa, rmse, r2 = (
        format_number(validation[name], "{:.2f}")
        for name in ("overall_accuracy", "kappa", "rmse_years", "r2")
    )
    classes = validation["matrix"]["classes"]
    error_matrix = pd.DataFrame(validation["matrix"]["counts"], index=classes, columns=classes)
    bias = pd.DataFrame(validation["bias_by_age"], columns=["age", "stands", "bias_years"])
    bias = bias.set_index("age").rename_axis("True age").round(2)
    return [
        Heading("Validation"),
        Paragraph(
            f"{validation['points']} held-out points: accuracy {accuracy}, kappa {kappa}. "
            f"Age: RMSE {rmse} years, R² {r2}."
        ),
        Table(error_matrix, "Rows are the map"),
        Table(bias.set_axis(["Stands", "Mapped less true age"], axis=1), "Bias by age"),
    ]


def _model_section(evaluation: dict[str, Any]) -> list[PagePart]:
    """Show what was learnt of the canopy index, or else of NDVI's curves and their sensitivity."""
    if canopy := evaluation.get("canopy"):
        shifts = pd.DataFrame({"Shift": canopy["shifts"]}, index=evaluation["years"])
        return [
            Heading("The canopy index"),
            Paragraph(
                f"Stands are dated by {canopy['index']}, which is about "
                f"{canopy['closed_canopy']:.2f} under a closed canopy here. What drought or a new "
                "sensor added to it across the region was taken out first."
            ),
            Table(shifts.rename_axis("Year").map("{:+.3f}".format), "Shifts by year", folded=True),
        ]
    species = pd.DataFrame(evaluation["species"]).set_index("name").rename_axis("Species")
    note = "The paper's mean curve, for a stand of age 10. An age of 0 means that it is missed."
    return [
        Heading("The growth model"),
        Table(species.astype(str), "The ranges of a and b, and the rates learnt"),
        Heading("Sensitivity"),
        Paragraph(note, "note"),
        _trials_table(evaluation["errors"], "With an error in every year"),
        _trials_table(
            evaluation["false_lows"], "With one year lowered to 0.2, and fitted from there"
        ),
    ]


def _trials_table(columns: dict[str, list[float]], caption: str) -> Table:
    trials = pd.DataFrame(columns).round(2).map("{:g}".format).rename(columns=_TRIAL_HEADINGS)
    return Table(trials.set_index(trials.columns[0]), caption)
