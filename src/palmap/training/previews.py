"""Small maps of a model's votes, for a look at a run before any tile is mapped."""

import numpy as np
import pandas as pd
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from palmap.core.legend import colours_for
from palmap.core.maps import MISSING


def window_preview(info: pd.DataFrame, votes: np.ndarray, classes: tuple[str, ...]) -> Figure:
    """Draw class indices for pixel-years that fill a window, in the order year, row, column."""
    years, palette = info["year"].unique(), np.zeros((MISSING + 1, 4))
    palette[: len(classes)] = to_rgba_array(colours_for(classes))
    figure = Figure(figsize=(3 * max(2, len(years)), 3.8), layout="constrained")
    layers = votes.reshape(len(years), info["row"].nunique(), -1)
    for axes, year, layer in zip(
        figure.subplots(1, len(years), squeeze=False)[0], years, layers, strict=True
    ):
        axes.imshow(palette[layer], interpolation="nearest")
        axes.set(title=f"{year}, on its own", xticks=[], yticks=[])
    return _with_legend(figure, classes)


def points_preview(table: pd.DataFrame, classes: tuple[str, ...]) -> Figure:
    """Draw held-out samples by their predicted class, and ring the wrong ones."""
    figure = Figure(figsize=(7, 6), layout="constrained")
    axes, colours = figure.subplots(), dict(zip(classes, colours_for(classes), strict=True))
    table = table.assign(wrong=table["label"] != table["predicted"]).sort_values("wrong")
    axes.scatter(
        table["longitude"],
        table["latitude"],
        s=18,
        c=table["predicted"].map(colours).tolist(),
        edgecolors=np.where(table["wrong"], "black", "none").tolist(),
        linewidths=0.7,
    )
    axes.set(
        title="Held-out predictions; wrong ones are ringed", xlabel="longitude", ylabel="latitude"
    )
    axes.set_aspect("equal", adjustable="datalim")
    axes.ticklabel_format(useOffset=False)
    return _with_legend(figure, classes)


def _with_legend(figure: Figure, classes: tuple[str, ...]) -> Figure:
    patches = [Patch(color=colour) for colour in colours_for(classes)]
    legend = figure.legend(patches, classes, loc="outside lower center", ncols=4, frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure
