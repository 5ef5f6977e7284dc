"""The report on an active-learning study."""

from pathlib import Path

import pandas as pd

from palmap.core.legend import colours_for
from palmap.data.paths import existing_file
from palmap.data.tables.table import read_frame
from palmap.report.figures import add_legend, new_axes, render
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

_FIGURES = {"overall_accuracy": "Overall accuracy", "macro_f1": "Macro F1"}
_TEXTS = "strategy", "region", "domain", "label", "baseline", "figure"


def describe(run: Path) -> list[PagePart]:
    means, classes, tests = (
        read_frame(existing_file(run / name, "run"), _TEXTS)
        for name in ("curve_mean.csv", "classes.csv", "wilcoxon.csv")
    )
    parts: list[PagePart] = [
        Text(
            f"Means and standard deviations over {means['repeats'].max():.0f} repeats, each with "
            "its own split. Solid lines are the target, and dashed lines the regions before it."
        )
    ]
    for stage, own in means.groupby("stage"):
        target = own[own["domain"] == "target"]
        parts += [
            Heading(f"To {target['region'].iloc[0]}"),
            Pictures([Picture(title, _curves(own, name)) for name, title in _FIGURES.items()]),
            Table(_ends(own), "At the end"),
            *_tests(tests[tests["stage"] == stage]),
            *_by_class(classes[(classes["stage"] == stage) & (classes["domain"] == "target")]),
        ]
    return parts


def _curves(means: pd.DataFrame, figure: str) -> str:
    axes, names, marks = new_axes(), tuple(means["strategy"].unique()), []
    for name, colour in zip(names, colours_for(names), strict=True):
        for (domain, _), line in means[means["strategy"] == name].groupby(["domain", "region"]):
            x, y, spread = line["labels_added"], line[figure], line[f"{figure}_sd"].fillna(0)
            if domain == "target":
                marks += axes.plot(x, y, color=colour)
                axes.fill_between(x, y - spread, y + spread, color=colour, alpha=0.15, linewidth=0)
            else:
                axes.plot(x, y, "--", color=colour, linewidth=1)
    axes.set(xlabel="labels added", xlim=(0, None))
    axes.locator_params("x", integer=True)
    add_legend(axes, marks, names)
    return render(axes)


def _ends(means: pd.DataFrame) -> pd.DataFrame:
    rows: dict[str, dict[str, str]] = {}
    for (strategy, region), line in means.groupby(["strategy", "region"], sort=False):
        first, last = line.iloc[0], line.iloc[-1]
        rows[f"{strategy}, on {region}"] = {"Labels": format_number(last["labels_added"])} | {
            title: f"{first[name]:.3f} to {format_with_interval(last[name], last[f'{name}_sd'], '{:.3f}')}"
            for name, title in _FIGURES.items()
        }
    return pd.DataFrame(rows).T


def _tests(tests: pd.DataFrame) -> list[PagePart]:
    if tests.empty:
        return [Text("Nothing is compared: that takes random and another strategy.", "note")]
    cells = {
        (
            f"{row.strategy} against {row.baseline}",
            _FIGURES[row.figure],
        ): f"{row.mean_gain:+.3f} (p = {row.p_value:.3f})"
        for row in tests.itertuples()
    }
    caption = "Mean gain over the curve, with Wilcoxon's test on the repeats"
    return [Table(pd.Series(cells).unstack(), caption)]


def _by_class(classes: pd.DataFrame) -> list[PagePart]:
    ends = classes.groupby(["strategy", "repeat"])["labels_added"].transform("max")
    last, first = classes[classes["labels_added"] == ends], classes[classes["labels_added"] == 0]
    f1 = last.groupby(["label", "strategy"])["f1"].mean().unstack()
    f1.insert(0, "no labels", first.groupby("label")["f1"].mean())
    spent = (
        last.pivot_table("labels_spent", "label", "strategy", "sum") / classes["repeat"].nunique()
    )
    return [
        Table(f1.map(format_number, form="{:.3f}").rename_axis("Class"), "F1 on the target"),
        Table(spent.map(format_number, form="{:.1f}").rename_axis("Class"), "Labels spent"),
    ]
