"""The report on forest extent and change: the maps and areas, and how each zone was classified."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.patches import Rectangle

from palmap.core.maps import MISSING
from palmap.data.json_files import read_json
from palmap.data.maps.tile_maps import read_maps
from palmap.data.paths import existing_file
from palmap.data.rasters.opening import read_downsampled
from palmap.data.tables.table import read_output_table
from palmap.methods.forest_change.run_record import RECORD_FILE
from palmap.methods.forest_change.single_date.rules import RULES_FILE, ZoneRule, read_rules
from palmap.report.figures import add_legend, bar_chart, encode_figure, new_axes
from palmap.report.maps import MAX_IMAGE_EDGE_PIXELS, class_map_image, colour_ramp, scale_bar
from palmap.report.page import (
    Gallery,
    Heading,
    PagePart,
    Paragraph,
    Picture,
    Table,
    YearlyMap,
    YearlyMaps,
    format_number,
)

# The paper's green, red and yellow, in shades that differ in lightness too.
CHANGE_COLOURS = {
    "stable forest": "#0b4f2c",
    "stable non-forest": "#f1eee4",
    "loss": "#ef4b33",
    "regrowth": "#f5dd2e",
    "forest to plantation": "#b66dff",
    "other plantation": "#8fd0f5",
}
# The label and the colour of each column of areas.csv that the chart of change draws.
_BARS = {
    "loss_ha": ("loss", CHANGE_COLOURS["loss"]),
    "gain_ha": ("gain", CHANGE_COLOURS["regrowth"]),
}
_BARS_WITH_PLANTATIONS = {
    "clearing_ha": ("natural forest cleared", CHANGE_COLOURS["loss"]),
    "harvest_ha": ("plantation harvested", "#882255"),
    "regrowth_ha": ("natural regrowth", CHANGE_COLOURS["regrowth"]),
    "plantation_gain_ha": ("plantation grown", CHANGE_COLOURS["other plantation"]),
}
_PROBABILITY_CLASSES = 5
_PROBABILITY_TITLES = {"single_date.tif": "Each year alone", "probability.tif": "After the network"}
_FULL_HEIGHT_LIMITS = [-0.06, -0.03, 1.03, 1.06]  # which enclose a scatter from 0 to 1


def describe(run: Path) -> list[PagePart]:
    """Return the whole report on an output folder of `palmap forest`."""
    record = read_json(existing_file(run / RECORD_FILE, "run"))
    rules = read_rules(run / RULES_FILE) if record["zones"] else {}
    parts = [
        *result_parts(run),
        Heading("Probability of forest"),
        _probability_maps(run, record["years"]),
    ]
    for zone, statistics in record["zones"].items():
        parts += _zone_section(zone, statistics, rules[zone])
    return parts


def result_parts(run: Path) -> list[PagePart]:
    """Return the map of change, the chart of loss and gain, and the table of areas."""
    areas = read_output_table(run / "areas.csv", ("zone",))
    by_year = areas.drop(columns="zone").groupby("year").sum()
    first_year, last_year = map(int, by_year.index[[0, -1]])
    pictures = [
        _change_map(path, f"{tile_name} {first_year} to {last_year}".strip())
        for tile_name, path in _find_by_tile(run, "change.tif")
    ]
    if last_year > first_year:
        pictures.append(_change_chart(by_year))
    extents = " and ".join(
        f"{by_year['forest_ha'][year]:,.0f} ha in {year}"
        for year in sorted({first_year, last_year})
    )
    return [
        Heading("Forest change"),
        Paragraph(
            f"Forest covered {extents}. Mature plantations count as forest. Areas are not "
            "adjusted for map error."
        ),
        Gallery(pictures),
        _area_table(areas),
    ]


def _find_by_tile(run: Path, file_name: str) -> list[tuple[str, Path]]:
    """Return each tile's name and its raster. A lone tile's name is empty."""
    paths = [*run.glob(file_name)] or sorted(run.glob(f"[!.]*/{file_name}"))
    return [(path.parent.name if len(paths) > 1 else "", path) for path in paths]


def _change_map(path: Path, caption: str) -> Picture:
    maps = read_maps(path, MAX_IMAGE_EDGE_PIXELS)
    legend = {name: CHANGE_COLOURS[name] for name in maps.names}
    image = class_map_image(maps.classes[0], list(legend.values()))
    return Picture(caption, image, scale_bar(maps.grid), legend)


def _change_chart(by_year: pd.DataFrame) -> Picture:
    bars = _BARS_WITH_PLANTATIONS if "harvest_ha" in by_year else _BARS
    labels, colours = zip(*bars.values(), strict=True)
    changes = by_year[list(bars)][1:].set_axis(labels, axis=1)
    chart = bar_chart(changes, "hectares", colours)
    return Picture("Loss and gain, in the year that first shows them", chart)


def _area_table(areas: pd.DataFrame) -> Table:
    row_labels = areas["year"].map("{:.0f}, ".format) + areas["zone"]
    table = areas.set_index(row_labels).drop(columns=["year", "zone"])
    table = table.rename(columns=lambda column: column.removesuffix("_ha").replace("_", " "))
    return Table(table.map(format_number), "Hectares by year and zone", folded=True)


def _probability_maps(run: Path, years: list[int]) -> YearlyMaps:
    colours = colour_ramp(_PROBABILITY_CLASSES)
    legend = {
        f"{index / _PROBABILITY_CLASSES:g} to {(index + 1) / _PROBABILITY_CLASSES:g}": colour
        for index, colour in enumerate(colours)
    }
    maps = [
        _probability_map(path.with_name(file_name), f"{tile_name} {title}".strip(), years, colours)
        for tile_name, path in _find_by_tile(run, "extent.tif")
        for file_name, title in _PROBABILITY_TITLES.items()
    ]
    return YearlyMaps(maps, {"probability": legend})


def _probability_map(path: Path, title: str, years: list[int], colours: list[str]) -> YearlyMap:
    grid, probability = read_downsampled(path, MAX_IMAGE_EDGE_PIXELS)
    scaled = np.ma.minimum(probability * _PROBABILITY_CLASSES, _PROBABILITY_CLASSES - 1)
    classes = scaled.filled(MISSING).astype(np.uint8)
    images = {
        year: class_map_image(layer, colours) for year, layer in zip(years, classes, strict=True)
    }
    return YearlyMap(title, {"probability": images}, scale_bar(grid))


def _zone_section(zone: str, statistics: dict[str, Any], rule: ZoneRule) -> list[PagePart]:
    parts: list[PagePart] = [Heading(f"Zone: {zone}")]
    if "plot" in statistics:  # the rule was fitted to training sites
        separations = ", ".join(f"{share:.0%}" for share in statistics["separation_kept"])
        accuracy = format_number(statistics["held_out_accuracy"], "{:.1%}")
        description = (
            f"Base year {rule.base_year}. Whole coefficients keep {separations} of the separation. "
            f"Right on held-out sites: {accuracy}."
        )
        plots = [
            Picture("Training pixels", _index_plot(statistics["plot"], rule, y_index))
            for y_index in range(1, max(2, len(rule.coefficients)))
        ]
        parts += [Paragraph(description), Gallery(plots)]
    if statistics["matching"]:
        table = pd.DataFrame(statistics["matching"]).T.map("{:.3f}".format).rename_axis("Year")
        headings = "Mean difference from the reference", "Share set aside as change"
        parts.append(Table(table.set_axis(headings, axis=1), "Matching", folded=True))
    return parts


def _index_plot(training_pixels: dict[str, Any], rule: ZoneRule, y_index: int) -> str:
    """Draw the first index against another, or against a random scatter if it is alone."""
    axes = new_axes(4.2)
    is_forest = np.array(training_pixels["forest"])
    indices = np.array(training_pixels["indices"])
    limits = rule.limits[rule.base_year]
    formulas = [_index_formula(rule.bands, coefficients) for coefficients in rule.coefficients]
    if len(indices) == 1:
        indices = np.r_[indices, np.random.default_rng(0).random(indices.shape)]
        limits = np.r_[limits, [_FULL_HEIGHT_LIMITS]]
        formulas.append("")
        axes.set_yticks([])

    handles: list[Any] = []
    for pixels, colour in ((~is_forest, "#e69f00"), (is_forest, "#11633a")):
        x, y = indices[[0, y_index]][:, pixels]
        handles.append(axes.scatter(x, y, s=6, color=colour, linewidths=0))
    outer_low, inner_low, inner_high, outer_high = limits[[0, y_index]].T
    for low, high, colour in (
        (inner_low, inner_high, "#009e73"),
        (outer_low, outer_high, "#0072b2"),
    ):
        width, height = high - low
        box = Rectangle(tuple(low), width, height, fill=False, edgecolor=colour, linewidth=1.5)
        handles.append(axes.add_patch(box))

    axes.autoscale_view()
    axes.set_xlabel(formulas[0], fontsize=8, parse_math=False)
    axes.set_ylabel(formulas[y_index], fontsize=8, parse_math=False)
    add_legend(axes, handles, ("non-forest", "forest", "certain forest", "uncertain"))
    return encode_figure(axes)


def _index_formula(bands: tuple[str, ...], coefficients: np.ndarray) -> str:
    terms = zip(coefficients, bands, strict=True)
    return " ".join(f"{coefficient:+g} {band}" for coefficient, band in terms if coefficient)
