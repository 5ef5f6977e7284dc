"""The full demo's report: the answer first, and then the maps that it rests on."""

from pathlib import Path
from typing import NamedTuple

import pandas as pd

from palmap.core.changes import CHANGE_CLASSES_WITH_PLANTATIONS
from palmap.data.json_files import read_json
from palmap.data.tables.table import read_frame
from palmap.methods.accuracy import report as assessment
from palmap.methods.age import report as age
from palmap.methods.forest_change import report as forest
from palmap.methods.landcover import report as land_cover
from palmap.report import provenance
from palmap.report.figures import area_chart, bar_chart
from palmap.report.page import (
    Heading,
    PagePart,
    Picture,
    Pictures,
    Table,
    Text,
    format_number,
    format_with_interval,
)

_CONVERTED, _PREFIX = CHANGE_CLASSES_WITH_PLANTATIONS[-2], "forest to "
_STEPS = "prepare", "train", "predict", "adapt", "age", "forest", "sample", "assess"


class Answer(NamedTuple):
    """Hectares in all; and up to each year, by species: estimated, mapped and true."""

    totals: dict[str, float]
    yearly: pd.DataFrame
    mapped: pd.DataFrame
    true: pd.DataFrame

    @property
    def sentence(self) -> str:
        area = format_with_interval(self.totals["estimate"], self.totals["ci95_half_width"])
        return (
            f"From {self.true.index[0]} to {self.true.index[-1]}, {area} ha of natural forest "
            f"became plantation, with 95 % confidence. The map alone shows "
            f"{self.totals['mapped']:,.0f} ha, and the truth is {self.totals['true']:,.0f} ha."
        )


def answer_of(folder: Path, true: pd.DataFrame) -> Answer:
    """Read the steps' results. `true` has hectares by year and by class of the yearly reference."""
    content = read_json(folder / "assess" / "assessment.json")
    true = true.filter(like=_PREFIX).rename(columns=lambda name: name.removeprefix(_PREFIX))
    rows = (
        r for r in content["estimates"] if (r["measure"], r["class"]) == ("area_ha", _CONVERTED)
    )
    own = next(rows, {"estimate": 0.0, "ci95_half_width": 0.0})
    totals = {name: own[name] for name in ("estimate", "ci95_half_width")}
    totals |= {"mapped": content["mapped"].get(_CONVERTED, 0.0), "true": float(true.iloc[-1].sum())}
    yearly = pd.DataFrame(content["yearly"])
    yearly = yearly[yearly["class"].str.startswith(_PREFIX)]
    yearly = yearly.assign(**{"class": yearly["class"].str.removeprefix(_PREFIX)})
    mapped = read_frame(folder / "forest" / "conversion.csv", ("zone", "species"))
    mapped = mapped.pivot_table("area_ha", "year", "species", "sum").reindex(true.index)
    return Answer(totals, yearly, mapped.fillna(0), true)


def describe(folder: Path, answer: Answer) -> list[PagePart]:
    _, yearly, mapped, true = answer
    names = sorted({*true, *mapped, *yearly["class"]})
    colours = land_cover.species_colours(names)
    estimates = yearly.pivot_table("area_ha", "year", "class").reindex(true.index).fillna(0)
    charts = [
        Picture("Converted so far, by species", area_chart(None, colours, true, yearly)),
        Picture(
            "Cleared for plantation in each year, as mapped",
            bar_chart(mapped, "hectares", [colours[name] for name in mapped], stacked=True),
        ),
    ]
    last = yearly[yearly["year"] == true.index[-1]].set_index("class").reindex(names)
    table = {
        "Estimated, ha": list(map(format_with_interval, last["area_ha"], last["ci95_half_width"])),
        "Mapped": mapped.sum().reindex(names, fill_value=0).map(format_number),
        "True": true.iloc[-1].reindex(names, fill_value=0).map(format_number),
        "Half of it planted by": [
            format_number((own >= own.iloc[-1] / 2).idxmax() if own.any() else None, "{:.0f}")
            for own in (estimates.get(name, pd.Series([0])) for name in names)
        ],
    }
    method = (
        "Estimates and bands come from a labelled sample of the map of change; dashed lines are "
        "the truth. The map dates the clearing, and the sample the planting, up to two years later."
    )
    return [
        Text(answer.sentence, "answer"),
        Table(pd.DataFrame(table, pd.Index(names, name="Species"))),
        Pictures(charts),
        Text(method, "note"),
        *forest.result_parts(folder / "forest"),
        Heading("How sure the map of change is"),
        assessment.area_bars(read_json(folder / "assess" / "assessment.json")),
        *land_cover.describe(folder / "predict"),
        *age.result_parts(folder / "age", list(true.index)),
        Heading("Steps"),
        Text(f"Each has a folder, and all but train a report of its own: {', '.join(_STEPS)}."),
        *provenance.describe_runs({step: folder / step for step in _STEPS}),
    ]
