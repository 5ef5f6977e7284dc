"""Writes the inputs of `sample` and `assess`, runs them, and reads what they write."""

import json
from typing import NamedTuple

import pandas as pd

from palmap.core.grid import Grid
from tests.builders import ORIGIN, UTM, palmap

GRID = Grid(UTM, ORIGIN, 60, 80)  # of a hectare a pixel


class AssessOutput(NamedTuple):
    """assessment.csv by measure and class, assessment.json, its notes as one text, and the page."""

    table: pd.DataFrame
    json: dict
    notes: str
    page: str


def run_sample(out, *arguments):
    """Return the points and the strata of a new sample."""
    assert palmap("sample", *arguments, f"out={out}") == 0
    return pd.read_csv(out / "samples.csv"), pd.read_csv(out / "strata.csv", index_col="stratum")


def run_assess(folder, *arguments):
    out = folder / "assessed"
    assert palmap("assess", *arguments, f"out={out}", "overwrite=true") == 0
    table = pd.read_csv(out / "assessment.csv", dtype={"class": str}).fillna({"class": ""})
    content = json.loads((out / "assessment.json").read_text())
    return AssessOutput(
        table=table.set_index(["measure", "class"]).sort_index(),
        json=content,
        notes=" ".join(content["notes"]),
        page=(out / "report.html").read_text(),
    )


def write_error_matrix(folder, classes, counts, stratum_sizes):
    """Write a sample with these (map, reference) counts and its strata; return their arguments."""
    rows = [
        (mapped, reference)
        for mapped, row in zip(classes, counts, strict=False)
        for reference, count in zip(classes, row, strict=True)
        for _ in range(count)
    ]
    pd.DataFrame(rows, columns=["map", "reference"]).to_csv(folder / "s.csv", index=False)
    sizes = pd.Series(stratum_sizes, classes[: len(stratum_sizes)], name="size")
    sizes.to_csv(folder / "h.csv", index_label="stratum")
    return f"samples.path={folder}/s.csv", f"strata.path={folder}/h.csv"


def values_at(points, image):
    """Return the pixel under each point, of an image on GRID."""
    return image[GRID.locate(points["longitude"].to_numpy(), points["latitude"].to_numpy())]


def write_labels(folder, points, truth):
    """Label the points from the true classes, and return the argument that names their file."""
    points.assign(reference=values_at(points, truth)).to_csv(folder / "samples.csv", index=False)
    return f"samples.path={folder}/samples.csv"
