"""Runs `sample` and `assess`, and reads what they write."""

import json
from types import SimpleNamespace

import pandas as pd

from tests.builders import palmap


def from_counts(folder, names, counts, sizes):
    rows = [
        (mapped, true)
        for mapped, row in zip(names, counts, strict=False)
        for true, count in zip(names, row, strict=True)
        for _ in range(count)
    ]
    pd.DataFrame(rows, columns=["map", "reference"]).to_csv(folder / "s.csv", index=False)
    pd.Series(sizes, names[: len(sizes)], name="size").to_csv(
        folder / "h.csv", index_label="stratum"
    )
    return f"samples.path={folder}/s.csv", f"strata.path={folder}/h.csv"


def assessed(folder, *arguments):
    out = folder / "assessed"
    assert palmap("assess", *arguments, f"out={out}", "overwrite=true") == 0
    table = pd.read_csv(out / "assessment.csv", dtype={"class": str}).fillna({"class": ""})
    content = json.loads((out / "assessment.json").read_text())
    return SimpleNamespace(
        table=table.set_index(["measure", "class"]).sort_index(),
        json=content,
        notes=" ".join(content["notes"]),
        page=(out / "report.html").read_text(),
    )


def sampled(out, *arguments):
    assert palmap("sample", *arguments, f"out={out}") == 0
    return pd.read_csv(out / "samples.csv"), pd.read_csv(out / "strata.csv", index_col="stratum")
