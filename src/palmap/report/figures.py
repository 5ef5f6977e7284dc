"""Charts, each returned as a PNG image in a data URI, which a page can embed."""

import base64
import io
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.image import imsave
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from palmap.core.legend import colours_for, name_key

_FIGURE_WIDTH_INCHES = 5.4
_DOTS_PER_INCH = 160
_BAR_GROUP_WIDTH_YEARS = 0.8
_LEGEND_WIDTH_CHARACTERS = 64
_LEGEND_HANDLE_CHARACTERS = 6  # what an entry takes besides its label
_PALE_LEVEL = 0.7  # a colour is pale if its red, green and blue are all above this
_PALE_SUBSTITUTE = "#8a8473"


def area_chart(
    mapped: pd.DataFrame | None,
    colours: dict[str, str],
    true: pd.DataFrame | None = None,
    estimated: pd.DataFrame | None = None,
) -> str:
    """Draw each class's hectares through the years.

    Args:
        mapped: The map's hectares, with a row a year and a column a class. If None, the solid
            lines show `estimated`, for the classes of `colours`.
        colours: The colour of each class.
        true: The true hectares, laid out like `mapped`. They are drawn dashed.
        estimated: Rows of year, class, area_ha and ci95_half_width, which are drawn as bands.
    """
    axes = new_axes()
    classes = list(colours if mapped is None else mapped.columns)
    handles = []
    for name in classes:
        colour = _line_colour(colours[name])
        handles.append(Line2D([], [], color=colour, marker="o", markersize=3))
        if mapped is not None:
            axes.plot(mapped.index, mapped[name], "o-", color=colour, markersize=3)
        if true is not None and name in true:
            axes.plot(true.index, true[name], "--", color=colour, linewidth=1.2)
        if estimated is not None:
            class_estimates = estimated[estimated["class"].map(name_key) == name_key(name)]
            _draw_confidence_band(axes, class_estimates, colour, with_line=mapped is None)

    first_year, last_year = axes.dataLim.intervalx if axes.has_data() and classes else (0, 1)
    axes.set(ylabel="hectares", ylim=(0, None), xlim=(first_year - 0.5, last_year + 0.5))
    _tick_whole_years(axes)
    axes.yaxis.set_major_formatter("{x:,.10g}")
    add_legend(axes, handles, classes)
    return encode_figure(axes)


def bar_chart(
    by_year: pd.DataFrame, unit: str, colours: Sequence[str] = (), stacked: bool = False
) -> str:
    """Draw a group of bars for each year.

    Args:
        by_year: The heights, with a row a year and a column a series. NaN is drawn as 0.
        unit: The label of the y axis.
        colours: One for each column. By default they follow from the columns' names.
        stacked: Put a year's bars on top of each other, and not side by side.
    """
    axes = new_axes()
    names = tuple(map(str, by_year.columns))
    years = by_year.index.to_numpy(float)
    heights = by_year.fillna(0).to_numpy().T
    bars_per_group = 1 if stacked else max(1, len(names))
    width = _BAR_GROUP_WIDTH_YEARS / bars_per_group
    handles = []
    for series, colour in enumerate(colours or colours_for(names)):
        offset = 0 if stacked else width * (series + 0.5) - _BAR_GROUP_WIDTH_YEARS / 2
        bottom = heights[:series].sum(axis=0) if stacked else 0
        handles.append(axes.bar(years + offset, heights[series], width, bottom, color=colour))
    axes.set(ylabel=unit)
    _tick_whole_years(axes)
    add_legend(axes, handles, names)
    return encode_figure(axes)


def new_axes(height: float = 3.6) -> Axes:
    """Return the axes of a new figure in the reports' style. Its height is in inches."""
    axes = Figure(figsize=(_FIGURE_WIDTH_INCHES, height), layout="constrained").subplots()
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e6e6e6")
    axes.set_axisbelow(True)
    return axes


def add_legend(
    axes: Axes, handles: Sequence[Any], names: Iterable[object], columns: int = 4
) -> None:
    """Put a legend under the chart.

    Args:
        axes: The chart.
        handles: The matplotlib artist of each entry.
        names: The label of each entry. It stays text, also if it looks like a formula.
        columns: The most entries in a row. Long labels make it fewer.
    """
    labels = [str(name) for name in names]
    entry_characters = max(map(len, labels), default=0) + _LEGEND_HANDLE_CHARACTERS
    columns = max(1, min(columns, _LEGEND_WIDTH_CHARACTERS // entry_characters))
    legend = axes.figure.legend(
        handles, labels, loc="outside lower center", ncols=columns, frameon=False
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def encode_figure(axes: Axes) -> str:
    """Return the whole figure that holds these axes, as a data URI."""
    figure = axes.get_figure(root=True)
    assert figure is not None
    png = io.BytesIO()
    # matplotlib warns of each character that its font lacks.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        figure.savefig(png, format="png", dpi=_DOTS_PER_INCH)
    return _data_uri(png)


def encode_pixels(pixels: np.ndarray) -> str:
    """Return (y, x, 4) uint8 colours and opacities as a data URI."""
    png = io.BytesIO()
    imsave(png, np.ascontiguousarray(pixels), format="png")
    return _data_uri(png)


def _line_colour(map_colour: str) -> str:
    """Darken the pale colour that suits "other" on a map, but would vanish as a line."""
    is_pale = to_rgba_array(map_colour)[0, :3].min() > _PALE_LEVEL
    return _PALE_SUBSTITUTE if is_pale else map_colour


def _draw_confidence_band(
    axes: Axes, estimates: pd.DataFrame, colour: str, with_line: bool
) -> None:
    years, areas, half_widths = estimates[["year", "area_ha", "ci95_half_width"]].to_numpy(float).T
    if len(estimates) == 1:  # a band of one year has no width
        axes.errorbar(years, areas, half_widths, fmt="_", color=colour, capsize=4)
    axes.fill_between(
        years, areas - half_widths, areas + half_widths, color=colour, alpha=0.25, linewidth=0
    )
    if with_line:
        axes.plot(years, areas, "o-", color=colour, markersize=3)


def _tick_whole_years(axes: Axes) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _data_uri(png: io.BytesIO) -> str:
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
