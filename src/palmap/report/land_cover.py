"""The report on yearly class maps: those of `predict`, `smooth` and the demo."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from palmap.core.errors import InputError
from palmap.core.legend import colours_for
from palmap.core.maps import MISSING, Maps
from palmap.data.map_sets import read_maps
from palmap.data.tables import read_table
from palmap.report.figures import area_chart, sieve_chart
from palmap.report.maps import MOST_PIXELS, map_image, scale_of
from palmap.report.page import (
    Cells,
    Heading,
    Part,
    Picture,
    Pictures,
    Text,
    YearlyMap,
    YearlyMaps,
    shown,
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
# None is the plantation class's own colour, which may show in a map beside them.
_SPECIES_COLOURS = ("#882255", "#0072b2", "#cc79a7", "#56b4e9", "#d55e00", "#332288", "#999933")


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
    paths = sorted(run.glob("*/classes.tif")) or list(run.glob("classes.tif"))
    if not (paths and (run / "areas.csv").is_file()):
        raise InputError(
            f"run: {run} has no classes.tif and areas.csv. Give the output folder of "
            "`palmap predict` on imagery, or of `palmap smooth`."
        )
    panels = []
    for path in paths:
        species = path.with_name("species.tif")
        named = read_maps(species, MOST_PIXELS) if species.is_file() else None
        panels.append(Panel(path.resolve().parent.name, read_maps(path, MOST_PIXELS), named))
    return panels


def describe(run: Path) -> list[Part]:
    return land_cover(run, read_panels(run))


def land_cover(run: Path, panels: list[Panel], simulation: Simulation | None = None) -> list[Part]:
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
    species_colours = {
        n: _SPECIES_COLOURS[i % len(_SPECIES_COLOURS)] for i, n in enumerate(species)
    }

    truth = simulation.truth if simulation else None
    true_areas = _areas(truth.classes if truth else None)
    charts = [Picture("By class", area_chart(by_class, true_areas, class_colours))]
    if not by_species.empty:
        true = _areas(truth.species if truth else None)
        charts.append(
            Picture("Plantation by species", area_chart(by_species, true, species_colours))
        )
    legends = {"classes": class_colours} | ({"species": species_colours} if species else {})
    lines = "Solid lines are mapped, and dashed lines are the truth. " * bool(simulation)
    hectares = pd.concat([by_class, by_species], axis=1).map(shown).rename_axis("Year")
    return [
        Heading("Yearly maps"),
        YearlyMaps([_drawn(panel, class_colours, species_colours) for panel in panels], legends),
        *(_against_truth(simulation) if simulation else ()),
        Heading("Mapped area"),
        Text(f"{lines}Areas are sums of pixels, not adjusted for map error.", "note"),
        Pictures(charts),
        Cells(hectares, "Hectares by year", folded=True),
        *_sieve_curve(run / "sieve_curve.csv"),
    ]


def _against_truth(simulation: Simulation) -> list[Part]:
    scores = pd.DataFrame(simulation.scores).T.rename_axis("After")
    table = scores[list(_SCORES)].rename(columns=_SCORES).map(shown, form="{:.1%}")
    table["Error in their year"] = scores["conversion_year_error"].map("{:.2f}".format)
    parts: list[Part] = [Heading("Accuracy against the simulated truth"), Cells(table)]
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


def _sieve_curve(path: Path) -> list[Part]:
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


def _drawn(
    panel: Panel, class_colours: dict[str, str], species_colours: dict[str, str]
) -> YearlyMap:
    maps, grid = panel.classes, panel.classes.grid
    layers = {"classes": (maps.classes, [class_colours[name] for name in maps.names])}
    if panel.species is not None:
        # Land that is no plantation becomes a pale background.
        colours = [*(species_colours[name] for name in panel.species.names), "#eeeeea"]
        rest = (panel.species.classes == MISSING) & (maps.classes != MISSING)
        layers["species"] = np.where(rest, len(colours) - 1, panel.species.classes), colours
    images = {
        view: {
            year: map_image(layer, colours) for year, layer in zip(maps.years, stack, strict=True)
        }
        for view, (stack, colours) in layers.items()
    }
    return YearlyMap(panel.title, images, scale_of(grid))
