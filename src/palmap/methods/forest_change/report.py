"""The report on forest extent and change."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.patches import Rectangle

from palmap.core.maps import MISSING
from palmap.data.json_files import read_json
from palmap.data.maps.map_sets import read_maps
from palmap.data.paths import existing_file
from palmap.data.rasters.geotiff import read_downsampled
from palmap.data.tables.table import read_frame
from palmap.methods.forest_change.single_date.rules import Rule, read_rules
from palmap.report.figures import add_legend, bar_chart, new_axes, render
from palmap.report.maps import MAX_IMAGE_EDGE, colour_ramp, map_image, scale_bar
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

# The paper's green, red and yellow, in shades that differ in lightness too.
_COLOURS = {
    "stable forest": "#0b4f2c",
    "stable non-forest": "#f1eee4",
    "loss": "#ef4b33",
    "regrowth": "#f5dd2e",
    "forest to plantation": "#b66dff",
    "other plantation": "#8fd0f5",
}
_LEVELS = 5
_KINDS = {
    "clearing_ha": ("natural forest cleared", _COLOURS["loss"]),
    "harvest_ha": ("plantation harvested", "#882255"),
    "regrowth_ha": ("natural regrowth", _COLOURS["regrowth"]),
    "plantation_gain_ha": ("plantation grown", _COLOURS["other plantation"]),
}
_PLAIN = {"loss_ha": ("loss", _COLOURS["loss"]), "gain_ha": ("gain", _COLOURS["regrowth"])}


def describe(run: Path) -> list[PagePart]:
    content = read_json(existing_file(run / "forest.json", "run"))
    rules = read_rules(run / "thresholds.yaml") if content["zones"] else {}
    colours = colour_ramp(_LEVELS)
    levels = {
        f"{n / _LEVELS:g} to {(n + 1) / _LEVELS:g}": colour for n, colour in enumerate(colours)
    }
    panels = [
        _probabilities(path.with_name(name), f"{tile} {title}".strip(), content["years"], colours)
        for tile, path in _by_tile(run, "extent.tif")
        for name, title in (
            ("single_date.tif", "Each year alone"),
            ("probability.tif", "After the network"),
        )
    ]
    return [
        *result_parts(run),
        Heading("Probability of forest"),
        YearlyMaps(panels, {"probability": levels}),
        *(part for zone, own in content["zones"].items() for part in _zone(zone, own, rules[zone])),
    ]


def result_parts(run: Path) -> list[PagePart]:
    areas = read_frame(run / "areas.csv", ("zone",))
    by_year, pictures = areas.drop(columns="zone").groupby("year").sum(), []
    first, last = map(int, by_year.index[[0, -1]])
    for tile, path in _by_tile(run, "change.tif"):
        maps = read_maps(path, MAX_IMAGE_EDGE)
        legend = {name: _COLOURS[name] for name in maps.names}
        image = map_image(maps.classes[0], list(legend.values()))
        pictures.append(
            Picture(f"{tile} {first} to {last}".strip(), image, scale_bar(maps.grid), legend)
        )
    if last > first:
        kinds = _KINDS if "harvest_ha" in areas else _PLAIN
        names, colours = zip(*kinds.values(), strict=True)
        chart = bar_chart(by_year[list(kinds)][1:].set_axis(names, axis=1), "hectares", colours)
        pictures.append(Picture("Loss and gain, in the year that first shows them", chart))
    table = areas.set_index(areas["year"].map("{:.0f}, ".format) + areas["zone"]).drop(
        columns=["year", "zone"]
    )
    table = table.rename(columns=lambda name: name.removesuffix("_ha").replace("_", " ")).map(
        format_number
    )
    covered = " and ".join(f"{by_year.forest_ha[y]:,.0f} ha in {y}" for y in sorted({first, last}))
    return [
        Heading("Forest change"),
        Text(
            f"Forest covered {covered}. Mature plantations count as forest. Areas are not "
            "adjusted for map error."
        ),
        Pictures(pictures),
        Table(table, "Hectares by year and zone", folded=True),
    ]


def _by_tile(run: Path, name: str) -> list[tuple[str, Path]]:
    paths = [*run.glob(name)] or sorted(run.glob(f"[!.]*/{name}"))
    return [(path.parent.name * (len(paths) > 1), path) for path in paths]


def _probabilities(path: Path, title: str, years: list[int], colours: list[str]) -> YearlyMap:
    grid, chances = read_downsampled(path, MAX_IMAGE_EDGE)
    levels = np.ma.minimum(chances * _LEVELS, _LEVELS - 1).filled(MISSING).astype(np.uint8)
    images = {year: map_image(layer, colours) for year, layer in zip(years, levels, strict=True)}
    return YearlyMap(title, {"probability": images}, scale_bar(grid))


def _zone(name: str, figures: dict[str, Any], rule: Rule) -> list[PagePart]:
    parts: list[PagePart] = [Heading(f"Zone: {name}")]
    if "plot" in figures:
        kept = ", ".join(f"{share:.0%}" for share in figures["separation_kept"])
        right = format_number(figures["held_out_accuracy"], "{:.1%}")
        about = (
            f"Base year {rule.base_year}. Whole coefficients keep {kept} of the separation. Right "
            f"on held-out sites: {right}."
        )
        pairs = range(1, max(2, len(rule.coefficients)))
        parts += [
            Text(about),
            Pictures(
                [Picture("Training pixels", _index_plot(figures["plot"], rule, n)) for n in pairs]
            ),
        ]
    if figures["matching"]:
        table = pd.DataFrame(figures["matching"]).T.map("{:.3f}".format).rename_axis("Year")
        names = "Mean difference from the reference", "Share set aside as change"
        parts.append(Table(table.set_axis(names, axis=1), "Matching", folded=True))
    return parts


def _index_plot(plot: dict[str, Any], rule: Rule, second: int) -> str:
    """Draw the first index against another, or against nothing if it is alone."""
    axes, forest, values, limits = (
        new_axes(4.2),
        np.array(plot["forest"]),
        np.array(plot["indices"]),
        rule.limits[rule.base_year],
    )
    names = [
        " ".join(f"{c:+g} {band}" for band, c in zip(rule.bands, own, strict=True) if c)
        for own in rule.coefficients
    ]
    if len(values) == 1:
        values = np.r_[values, np.random.default_rng(0).random(values.shape)]
        limits, names = np.r_[limits, [[-0.06, -0.03, 1.03, 1.06]]], [*names, ""]
        axes.set_yticks([])
    marks: list[Any] = [
        axes.scatter(
            values[0, forest == kind],
            values[second, forest == kind],
            s=6,
            color=colour,
            linewidths=0,
        )
        for kind, colour in ((False, "#e69f00"), (True, "#11633a"))
    ]
    for (low, high), colour in (((1, 2), "#009e73"), ((0, 3), "#0072b2")):
        corner, size = (
            limits[[0, second], low],
            limits[[0, second], high] - limits[[0, second], low],
        )
        marks.append(
            axes.add_patch(
                Rectangle(tuple(corner), *size, fill=False, edgecolor=colour, linewidth=1.5)
            )
        )
    axes.autoscale_view()
    axes.set_xlabel(names[0], fontsize=8, parse_math=False)
    axes.set_ylabel(names[second], fontsize=8, parse_math=False)
    add_legend(axes, marks, ("non-forest", "forest", "certain forest", "uncertain"))
    return render(axes)
