"""The report on a sample that is yet to be labelled."""

from pathlib import Path

import numpy as np
import pandas as pd

from palmap.core.legend import colours_for
from palmap.data.paths import existing_file
from palmap.methods.accuracy.design_file import DESIGN_FILE, SamplingDesign, read_design
from palmap.report.figures import add_legend, encode_figure, new_axes
from palmap.report.page import Gallery, PagePart, Paragraph, Picture, Table, format_number

_NEXT_STEP = (
    "Fill in the column reference of samples.csv or samples.gpkg, without looking at the map's "
    "class. `palmap assess` then gives the error matrix and the adjusted areas."
)
_MIN_COS_LATITUDE = 0.05  # keeps the chart's aspect ratio finite near a pole


def describe(run: Path) -> list[PagePart]:
    """Return the parts of the page for an output folder of `palmap sample`."""
    design = read_design(existing_file(run / DESIGN_FILE, "run"))
    return [
        _introduction(design),
        Paragraph(_NEXT_STEP, "notice"),
        _strata_table(design.strata),
        Gallery([Picture("Where the samples lie", _location_chart(design.points))]),
    ]


def _introduction(design: SamplingDesign) -> Paragraph:
    edge = design.unit_edge
    units = f"blocks of {edge} by {edge} pixels" if edge > 1 else "pixels"
    text = f"{len(design.points)} {units}; design: {design.name}."
    if design.expected_half_width:
        text += f" The overall accuracy should come out within ± {design.expected_half_width:.3f}."
    return Paragraph(text)


def _strata_table(strata: pd.DataFrame) -> Table:
    weights = strata["area_ha"] / strata["area_ha"].sum()
    columns = {
        "Units": strata["size"].map(format_number),
        "Mapped hectares": strata["area_ha"].map("{:,.1f}".format),
        "Share": weights.map("{:.2%}".format),
        "Samples": strata["samples"],
    }
    return Table(pd.DataFrame(columns).rename_axis("Stratum"))


def _location_chart(points: pd.DataFrame) -> str:
    axes = new_axes(5)
    # The commonest stratum comes first, so that the rare ones are drawn on top.
    strata = tuple(points["stratum"].value_counts().index)
    handles = [
        axes.scatter(
            "longitude",
            "latitude",
            s=14,
            c=colour,
            data=points[points["stratum"] == stratum],
            edgecolors="#333333",
            linewidths=0.3,
        )
        for stratum, colour in zip(strata, colours_for(strata), strict=True)
    ]
    axes.set(xlabel="longitude", ylabel="latitude")
    cos_latitude = np.cos(np.radians(points["latitude"].mean()))
    axes.set_aspect(1 / max(_MIN_COS_LATITUDE, cos_latitude), "datalim")
    axes.ticklabel_format(useOffset=False)
    axes.locator_params(nbins=5)
    add_legend(axes, handles, strata)
    return encode_figure(axes)
