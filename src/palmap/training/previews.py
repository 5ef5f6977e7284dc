"""Small maps of a model's votes, for a look at a run before any tile is mapped."""

import numpy as np
import pandas as pd
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from palmap.core.legend import colours_for
from palmap.core.maps import MISSING


def draw_window(info: pd.DataFrame, classes: np.ndarray, class_names: tuple[str, ...]) -> Figure:
    """Draw a window of the imagery by predicted class, with a panel for each year.

    Args:
        info: The `year` and `row` of pixel-years that fill the window, in the order year, row,
            column.
        classes: (pixel-year,) class indices. MISSING is transparent.
        class_names: The legend's classes.
    """
    years = info["year"].unique()
    layers = classes.reshape(len(years), info["row"].nunique(), -1)
    palette = np.zeros((MISSING + 1, 4))
    palette[: len(class_names)] = to_rgba_array(colours_for(class_names))

    figure = Figure(figsize=(3 * max(2, len(years)), 3.8), layout="constrained")
    panels = figure.subplots(1, len(years), squeeze=False)[0]
    for axes, year, layer in zip(panels, years, layers, strict=True):
        axes.imshow(palette[layer], interpolation="nearest")
        axes.set(title=f"{year}, on its own", xticks=[], yticks=[])
    _add_legend(figure, class_names)
    return figure


def draw_held_out_points(predictions: pd.DataFrame, class_names: tuple[str, ...]) -> Figure:
    """Draw held-out samples at their places by predicted class, and ring the wrong ones."""
    colour_by_class = dict(zip(class_names, colours_for(class_names), strict=True))
    is_wrong = predictions["label"] != predictions["predicted"]
    points = predictions.assign(wrong=is_wrong).sort_values("wrong")  # the wrong ones on top

    figure = Figure(figsize=(7, 6), layout="constrained")
    axes = figure.subplots()
    axes.scatter(
        points["longitude"],
        points["latitude"],
        s=18,
        c=points["predicted"].map(colour_by_class).tolist(),
        edgecolors=np.where(points["wrong"], "black", "none").tolist(),
        linewidths=0.7,
    )
    axes.set(
        title="Held-out predictions; wrong ones are ringed", xlabel="longitude", ylabel="latitude"
    )
    axes.set_aspect("equal", adjustable="datalim")
    axes.ticklabel_format(useOffset=False)
    _add_legend(figure, class_names)
    return figure


def _add_legend(figure: Figure, class_names: tuple[str, ...]) -> None:
    patches = [Patch(color=colour) for colour in colours_for(class_names)]
    legend = figure.legend(patches, class_names, loc="outside lower center", ncols=4, frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)  # a class's name may hold dollar signs
