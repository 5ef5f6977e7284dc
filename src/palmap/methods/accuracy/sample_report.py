"""The report on a sample that is yet to be labelled."""

from pathlib import Path

import numpy as np
import pandas as pd

from palmap.core.legend import colours_for
from palmap.data.paths import existing_file
from palmap.methods.accuracy.design_file import NAME, Design, read_design
from palmap.report.figures import add_legend, new_axes, render
from palmap.report.page import PagePart, Picture, Pictures, Table, Text, format_number


def describe(run: Path) -> list[PagePart]:
    design = read_design(existing_file(run / NAME, "run"))
    strata, unit = design.strata, design.unit
    columns = {
        "Units": strata["size"].map(format_number),
        "Mapped hectares": strata["area_ha"].map("{:,.1f}".format),
        "Share": (strata["area_ha"] / strata["area_ha"].sum()).map("{:.2%}".format),
        "Samples": strata["samples"],
    }
    units = f"blocks of {unit} by {unit} pixels" if unit > 1 else "pixels"
    about = f"{len(design.points)} {units}; design: {design.kind}."
    if design.half_width:
        about += f" The overall accuracy should come out within ± {design.half_width:.3f}."
    advice = (
        "Fill in the column reference of samples.csv or samples.gpkg, without looking at the map's "
        "class. `palmap assess` then gives the error matrix and the adjusted areas."
    )
    return [
        Text(about),
        Text(advice, "notice"),
        Table(pd.DataFrame(columns).rename_axis("Stratum")),
        Pictures([Picture("Where the samples lie", _places(design))]),
    ]


def _places(design: Design) -> str:
    axes, points = new_axes(5), design.points
    names = tuple(points["stratum"].value_counts().index)
    marks = [
        axes.scatter("longitude", "latitude", 14, colour, data=points[points["stratum"] == name],
                     edgecolors="#333333", linewidths=0.3)
        for name, colour in zip(names, colours_for(names), strict=True)
    ]  # fmt: skip
    axes.set(xlabel="longitude", ylabel="latitude")
    axes.set_aspect(1 / max(0.05, np.cos(np.radians(points["latitude"].mean()))), "datalim")
    axes.ticklabel_format(useOffset=False)
    axes.locator_params(nbins=5)
    add_legend(axes, marks, names)
    return render(axes)
