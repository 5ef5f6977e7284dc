"""Charts, as images that a page can embed."""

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
from matplotlib.ticker import MaxNLocator, PercentFormatter

from palmap.core.legend import colours_for, name_key


def area_chart(
    mapped: pd.DataFrame | None,
    colours: dict[str, str],
    true: pd.DataFrame | None = None,
    estimated: pd.DataFrame | None = None,
) -> str:
    """Draw hectares, a row a year and a column a class. The truth is dashed.

    Args:
        estimated: Rows of year, class, area_ha and ci95_half_width, which are drawn as bands.
    """
    axes, marks = new_axes(), []
    names = list(colours if mapped is None else mapped.columns)
    for name in names:
        # The pale colour that suits "other" on a map would vanish as a line.
        colour = "#8a8473" if to_rgba_array(colours[name])[0, :3].min() > 0.7 else colours[name]
        marks.append(Line2D([], [], color=colour, marker="o", markersize=3))
        if mapped is not None:
            axes.plot(mapped.index, mapped[name], "o-", color=colour, markersize=3)
        if true is not None and name in true:
            axes.plot(true.index, true[name], "--", color=colour, linewidth=1.2)
        if estimated is not None:
            own = estimated[estimated["class"].map(name_key) == name_key(name)]
            year, area, half = own[["year", "area_ha", "ci95_half_width"]].to_numpy(float).T
            if len(own) == 1:
                axes.errorbar(year, area, half, fmt="_", color=colour, capsize=4)
            axes.fill_between(year, area - half, area + half, color=colour, alpha=0.25, linewidth=0)
            if mapped is None:
                axes.plot(year, area, "o-", color=colour, markersize=3)
    first, last = axes.dataLim.intervalx if axes.has_data() and names else (0, 1)
    axes.set(ylabel="hectares", ylim=(0, None), xlim=(first - 0.5, last + 0.5))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.yaxis.set_major_formatter("{x:,.10g}")
    add_legend(axes, marks, names)
    return render(axes)


def bar_chart(
    by_year: pd.DataFrame, unit: str, colours: Sequence[str] = (), stacked: bool = False
) -> str:
    """Draw a row a year and a column a kind."""
    axes, names, marks = new_axes(), tuple(map(str, by_year.columns)), []
    years, values = by_year.index.to_numpy(float), by_year.fillna(0).to_numpy().T
    width = 0.8 if stacked else 0.8 / max(1, len(names))
    for number, colour in enumerate(colours or colours_for(names)):
        shift, bottom = (
            (0, values[:number].sum(axis=0)) if stacked else (width * (number + 0.5) - 0.4, 0)
        )
        marks.append(axes.bar(years + shift, values[number], width, bottom, color=colour))
    axes.set(ylabel=unit)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    add_legend(axes, marks, names)
    return render(axes)


def sieve_chart(curve: pd.DataFrame) -> str:
    axes = new_axes()
    for column, colour in (("omission", "#0072b2"), ("commission", "#d55e00")):
        axes.plot(
            curve["min_pixels"].clip(lower=1),
            curve[column],
            "o-",
            color=colour,
            markersize=3,
            label=column,
        )
    top = min(1, 2.5 * curve[["omission", "commission"]].iloc[0].max() + 0.02)
    axes.set(xscale="log", xlabel="sieve.min_pixels", ylim=(0, np.nan_to_num(top, nan=1)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(frameon=False)
    return render(axes)


def new_axes(height: float = 3.6) -> Axes:
    axes = Figure(figsize=(5.4, height), layout="constrained").subplots()
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e6e6e6")
    axes.set_axisbelow(True)
    return axes


def add_legend(axes: Axes, marks: Sequence[Any], names: Iterable[object], columns: int = 4) -> None:
    """Put a legend under the chart. Its names stay text, also if they look like formulas."""
    labels = [str(name) for name in names]
    columns = max(1, min(columns, 64 // (max(map(len, labels), default=0) + 6)))
    legend = axes.figure.legend(
        marks, labels, loc="outside lower center", ncols=columns, frameon=False
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def render(axes: Axes) -> str:
    file, figure = io.BytesIO(), axes.get_figure(root=True)
    assert figure is not None
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # a glyph is missing
        figure.savefig(file, format="png", dpi=160)
    return _data_uri(file)


def as_image(pixels: np.ndarray) -> str:
    """Encode (y, x, 4) bytes of colour and opacity."""
    imsave(file := io.BytesIO(), np.ascontiguousarray(pixels), format="png")
    return _data_uri(file)


def _data_uri(png: io.BytesIO) -> str:
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
