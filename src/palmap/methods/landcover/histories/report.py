"""The report's part on histories: where and when forest became plantation, and some pixels."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.patches import Patch

from palmap.core.changes import HISTORY_COLOURS, HISTORY_NAMES, SINGLE_YEAR_NOTICE, History
from palmap.data.json_files import read_json
from palmap.data.rasters.opening import read_downsampled
from palmap.data.tables.table import read_output_table
from palmap.report.figures import add_legend, bar_chart, encode_figure, new_axes
from palmap.report.maps import MAX_IMAGE_EDGE_PIXELS, code_map_image, colour_ramp, scale_bar
from palmap.report.page import Gallery, Heading, PagePart, Paragraph, Picture, Table, format_number

_CONVERSIONS = History.FOREST_TO_PLANTATION, History.CONVERTED_AND_REPLANTED
_NOT_CONVERTED_COLOUR = "#eeeeea"
_MAX_YEAR_CLASSES = 14
_EVENT_STYLES = {"clearing_year": ("cleared", ":"), "planting_year": ("planted", "--")}
_EXAMPLES_NOTE = (
    "One pixel of each history, drawn by lot. The points are its yearly canopy index, after the "
    "region's droughts and changes of sensor are taken out. The shading is its decoded class."
)


def describe_histories(
    run: Path, years: Sequence[int], palettes: Mapping[str, Mapping[str, str]]
) -> list[PagePart]:
    """Return the page's parts for an output folder of `predict`; none if it has no histories.

    Args:
        run: The output folder.
        years: Those that it maps.
        palettes: The colour of each name, under "classes" and perhaps under "species".
    """
    if not (run / "conversions.csv").is_file():
        return []
    heading = Heading("When forest became plantation")
    if len(years) == 1:
        return [heading, Paragraph(f"{SINGLE_YEAR_NOTICE.capitalize()}.", "notice")]

    changes = read_output_table(run / "conversions.csv", ("prior_class", "species", "history"))
    conversions = changes[changes["history"].isin([HISTORY_NAMES[kind] for kind in _CONVERSIONS])]
    history_paths = sorted(run.glob("[!.]*/history.tif"))
    pictures = [
        picture
        for path in history_paths
        for picture in _draw_maps(path, years, path.parent.name if len(history_paths) > 1 else "")
    ]
    tables = [Table(_hectares_by_history(changes), "What changed")] if len(changes) else []
    if len(conversions):
        by_year = conversions.replace({"species": {"": "plantation"}})
        by_year = by_year.pivot_table("area_ha", "conversion_year", "species", "sum")
        by_year = by_year.reindex(range(years[0] + 1, years[-1] + 1)).fillna(0)
        species_colours = palettes.get("species", {})
        colours = [species_colours[name] for name in by_year if name in species_colours]
        chart = bar_chart(by_year, "hectares", colours, stacked=True)
        pictures.append(Picture("Forest converted, by year of planting and species", chart))
        hectares = by_year.rename_axis("Year").map(format_number)
        tables.append(Table(hectares, "Hectares converted by year and species", folded=True))
    total = (
        f"The map shows {conversions['area_ha'].sum():,.0f} ha of natural forest that became "
        f"plantation from {years[0]} to {years[-1]}. That is a sum of pixels, not adjusted for map "
        "error."
    )
    return [heading, Paragraph(total), Gallery(pictures), *tables, *_examples(run, palettes)]


def _draw_maps(history_path: Path, years: Sequence[int], tile_name: str) -> list[Picture]:
    """Draw one tile's years of conversion, and its kinds of history."""
    grid, (history_codes,) = read_downsampled(history_path, MAX_IMAGE_EDGE_PIXELS)
    year_path = history_path.with_name("conversion_year.tif")
    _, (conversion_year,) = read_downsampled(year_path, MAX_IMAGE_EDGE_PIXELS)
    histories = history_codes.astype(int).filled(0) - 1

    datable_years = range(years[0] + 1, years[-1] + 1)
    step = math.ceil(len(datable_years) / _MAX_YEAR_CLASSES)
    periods = [
        f"{year} to {min(year + step - 1, years[-1])}" if step > 1 else str(year)
        for year in datable_years[::step]
    ]
    year_colours = {"not converted": _NOT_CONVERTED_COLOUR}
    year_colours |= dict(zip(periods, colour_ramp(len(periods)), strict=True))
    period_codes = 1 + (conversion_year.astype(int).filled(0) - datable_years[0]) // step
    year_codes = np.where(np.isin(histories, _CONVERSIONS), period_codes, histories.clip(max=0))
    history_colours = dict(zip(HISTORY_NAMES, HISTORY_COLOURS, strict=True))

    def draw(caption: str, codes: np.ndarray, colours: Mapping[str, str]) -> Picture:
        image = code_map_image(codes, dict(enumerate(colours.values())))
        return Picture(f"{tile_name} {caption}".strip(), image, scale_bar(grid), colours)

    return [
        draw("Year in which forest became plantation", year_codes, year_colours),
        draw("History", histories, history_colours),
    ]


def _hectares_by_history(changes: pd.DataFrame) -> pd.DataFrame:
    area_ha = changes.groupby("history")["area_ha"].sum().reindex(HISTORY_NAMES).dropna()
    return area_ha.map(format_number).to_frame("Hectares").rename_axis("History")


def _examples(run: Path, palettes: Mapping[str, Mapping[str, str]]) -> list[PagePart]:
    index = read_json(run / "history.json")["index"]
    if index is None:
        return []
    # The reader of tables calls the column class "label".
    examples = read_output_table(run / "examples.csv", ("history", "tile", "label"))
    limits = examples["canopy_index"].agg(["min", "max"]).fillna(0).to_numpy() + np.r_[-0.05, 0.05]
    pictures = [
        Picture(
            f"{history.capitalize()}: {tile}, row {row:.0f}, column {col:.0f}",
            _draw_record(record, palettes["classes"], index["name"], limits),
        )
        for (history, tile, row, col), record in examples.groupby(
            ["history", "tile", "row", "col"], sort=False
        )
    ]
    return [
        Heading("Pixels and their histories"),
        Paragraph(_EXAMPLES_NOTE, "note"),
        Gallery(pictures),
    ]


def _draw_record(
    record: pd.DataFrame, colours: Mapping[str, str], index_name: str, limits: np.ndarray
) -> str:
    """Draw a pixel's yearly index over its classes, with lines at its clearing and its planting."""
    axes = new_axes(2.6)
    for year, class_name in zip(record["year"], record["label"], strict=True):
        axes.axvspan(year - 0.5, year + 0.5, color=colours[class_name], alpha=0.4, linewidth=0)
    axes.plot(record["year"], record["canopy_index"], "o-", color="#222222", markersize=4)
    handles: dict[str, object] = {
        name: Patch(color=colours[name], alpha=0.4) for name in record["label"].unique()
    }
    for column, (event, style) in _EVENT_STYLES.items():
        if year := record[column].iloc[0]:
            line = axes.axvline(year, color="#222222", linestyle=style, linewidth=1.2)
            handles[f"{event} {year:.0f}"] = line
    axes.set(ylim=limits, xlim=(record["year"].min() - 0.5, record["year"].max() + 0.5))
    axes.set_ylabel(index_name, parse_math=False)
    axes.locator_params("x", integer=True)
    axes.grid(False)
    add_legend(axes, list(handles.values()), handles)
    return encode_figure(axes)
