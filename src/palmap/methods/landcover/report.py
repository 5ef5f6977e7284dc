"""The report on yearly class maps: those of `predict`, `smooth` and the demo."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from palmap.core.errors import InputError, format_list
from palmap.core.legend import colours_for, name_key
from palmap.core.maps import MISSING, Maps
from palmap.data.maps.map_sets import read_maps
from palmap.data.tables.table import read_table
from palmap.report.assessments import read_assessment
from palmap.report.colours import species_colours
from palmap.report.figures import area_chart, sieve_chart
from palmap.report.maps import MAX_IMAGE_EDGE, map_image, scale_bar
from palmap.report.page import (
    Heading,
    PagePart,
    Picture,
    Pictures,
    Table,
    Text,
    YearlyMap,
    YearlyMaps,
    format_number,
)

_SCORES = {
    "overall_accuracy": "Overall",
    "plantation_f1": "Plantation F1",
    "plantation_users_accuracy": "Plantation user's",
    "plantation_producers_accuracy": "Plantation producer's",
    "false_changes": "False changes",
    "conversions_found": "Conversions found",
    "conversions_within_a_year": "Dated within a year",
}


_BANDS = "Bands are the 95 % intervals of the true areas, from a labelled sample."
_NO_BANDS = "For intervals, run palmap sample and palmap assess, and give that as assessment."


@dataclass(frozen=True, eq=False)
class Panel:
    """Yearly maps under a title. Plantation is drawn by species where those are given."""

    title: str
    classes: Maps
    species: Maps | None = None


@dataclass(frozen=True, eq=False)
class Simulation:
    """What only a simulated run can show.

    Attributes:
        scores: The figures after each stage, by its title.
        compared: The maps of single years, and after each way of smoothing them.
    """

    truth: Panel
    compared: list[Panel]
    scores: dict[str, dict[str, float]] = field(default_factory=dict)
    species_accuracy: float | None = None


def read_panels(run: Path) -> list[Panel]:
    """Read the maps in the output folder of `predict`, a panel a tile, or in that of `smooth`."""
    paths = sorted(run.glob("[!.]*/classes.tif")) or list(run.glob("classes.tif"))
    if not (paths and (run / "areas.csv").is_file()):
        raise InputError(
            f"run: {run} has no classes.tif and areas.csv. Give the output folder of "
            "`palmap predict` on imagery, or of `palmap smooth`."
        )
    panels = []
    for path in paths:
        species = path.with_name("species.tif")
        named = read_maps(species, MAX_IMAGE_EDGE) if species.is_file() else None
        panels.append(Panel(path.resolve().parent.name, read_maps(path, MAX_IMAGE_EDGE), named))
    return panels


def describe(run: Path, assessment: Path | None = None) -> list[PagePart]:
    return describe_panels(run, read_panels(run), None, assessment)


def describe_panels(
    run: Path, panels: list[Panel], simulation: Simulation | None, assessment: Path | None
) -> list[PagePart]:
    table = read_table(run / "areas.csv", ("year", "label", "area_ha"))
    areas = pd.DataFrame(
        {"year": table.numbers("year").astype(int), "ha": table.numbers("area_ha")}
        | {"class": table.text("label"), "species": table.text("species")}
    )
    by_class, by_species = (
        areas[areas[key] != ""].pivot_table("ha", "year", key, "sum", sort=False)
        for key in ("class", "species")
    )
    if simulation:
        panels = [simulation.truth, *simulation.compared, *panels]
    classes = tuple(dict.fromkeys([*by_class, *(n for p in panels for n in p.classes.names)]))
    species = sorted({n for p in panels if p.species for n in p.species.names} | {*by_species})
    class_colours = dict(zip(classes, colours_for(classes), strict=True))
    crop_colours, estimated = (
        species_colours(species),
        _estimated(assessment, classes) if assessment else None,
    )

    truth = simulation.truth if simulation else None
    true_areas = _areas(truth.classes if truth else None)
    charts = [Picture("By class", area_chart(by_class, class_colours, true_areas, estimated))]
    if not by_species.empty:
        true = _areas(truth.species if truth else None)
        chart = area_chart(by_species, crop_colours, true, estimated)
        charts.append(Picture("Plantation by species", chart))
    legends = {"classes": class_colours} | ({"species": crop_colours} if species else {})
    lines = "Solid lines are sums of pixels, not adjusted for map error. "
    lines += "Dashed lines are the truth. " * bool(simulation)
    lines += _BANDS if assessment else _NO_BANDS
    hectares = pd.concat([by_class, by_species], axis=1).map(format_number).rename_axis("Year")
    return [
        Heading("Yearly maps"),
        YearlyMaps([_drawn(panel, class_colours, crop_colours) for panel in panels], legends),
        *(_against_truth(simulation) if simulation else ()),
        Heading("Area"),
        Text(lines, "note"),
        Pictures(charts),
        Table(hectares, "Hectares by year", folded=True),
        *_sieve_curve(run / "sieve_curve.csv"),
    ]


def _estimated(assessment: Path, classes: Sequence[str]) -> pd.DataFrame:
    """Return an assessment's hectares by year. Without yearly labels, that is its map's year."""
    content = read_assessment(assessment, "assessment")
    rows = content.get("yearly") or [
        row | {"year": content["year"], "area_ha": row["estimate"]}
        for row in content["estimates"]
        if row["measure"] == "area_ha" and content.get("year")
    ]
    if not {name_key(row["class"]) for row in rows} & set(map(name_key, classes)):
        raise InputError(
            f"assessment: {assessment} has no hectares of {format_list(classes)} in a known year. "
            "Assess a sample of these maps, or add columns such as reference_2020."
        )
    return pd.DataFrame(rows)


def _against_truth(simulation: Simulation) -> list[PagePart]:
    scores = pd.DataFrame(simulation.scores).T.rename_axis("After")
    table = scores[list(_SCORES)].rename(columns=_SCORES).map(format_number, form="{:.1%}")
    table["Error in their year"] = scores["conversion_year_error"].map("{:.2f}".format)
    parts: list[PagePart] = [Heading("Accuracy against the simulated truth"), Table(table)]
    if (right := simulation.species_accuracy) is not None:
        parts.append(Text(f"{right:.1%} of the rightly mapped plantation has the right species."))
    method = (
        "All land pixels in all years count, also mixed ones and those drawn for training. A "
        "pixel-year left without a class is an error. False changes are the share of truly "
        "unchanged year-to-year steps in which the map changes. The error in the year is the mean, "
        "in years, over the true conversions that a map shows at all. The sieve also removes real "
        "smallholdings."
    )
    return [*parts, Text(method, "note")]


def _sieve_curve(path: Path) -> list[PagePart]:
    if not path.is_file():
        return []
    columns = "min_pixels", "omission", "commission"
    errors = read_table(path, columns)
    chart = sieve_chart(pd.DataFrame({name: errors.numbers(name) for name in columns}))
    advice = (
        "Omission: plantation in both label maps that is not mapped. Commission: mapped plantation "
        "outside the high-recall map. Choose the threshold before omission starts to climb."
    )
    return [
        Heading("Choosing the sieve's threshold"),
        Text(advice, "note"),
        Pictures([Picture("Omission and commission", chart)]),
    ]


def _areas(maps: Maps | None) -> pd.DataFrame | None:
    if maps is None:
        return None
    return pd.DataFrame(maps.areas()[1], index=maps.years, columns=maps.names)


def _drawn(panel: Panel, class_colours: dict[str, str], crop_colours: dict[str, str]) -> YearlyMap:
    maps, grid = panel.classes, panel.classes.grid
    layers = {"classes": (maps.classes, [class_colours[name] for name in maps.names])}
    if panel.species is not None:
        # Land that is no plantation becomes a pale background.
        colours = [*(crop_colours[name] for name in panel.species.names), "#eeeeea"]
        rest = (panel.species.classes == MISSING) & (maps.classes != MISSING)
        layers["species"] = np.where(rest, len(colours) - 1, panel.species.classes), colours
    images = {
        view: {
            year: map_image(layer, colours) for year, layer in zip(maps.years, stack, strict=True)
        }
        for view, (stack, colours) in layers.items()
    }
    return YearlyMap(panel.title, images, scale_bar(grid))
