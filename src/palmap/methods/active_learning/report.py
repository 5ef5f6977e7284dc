"""The report on an active-learning study."""

from pathlib import Path

import pandas as pd

from palmap.core.legend import colours_for
from palmap.data.paths import existing_file
from palmap.data.tables.table import read_output_table
from palmap.report.figures import add_legend, encode_figure, new_axes
from palmap.report.page import (
    Gallery,
    Heading,
    PagePart,
    Paragraph,
    Picture,
    Table,
    format_number,
    format_with_interval,
)

_METRIC_TITLES = {"overall_accuracy": "Overall accuracy", "macro_f1": "Macro F1"}
_TEXT_COLUMNS = "strategy", "region", "domain", "label", "baseline", "figure"


def describe(run: Path) -> list[PagePart]:
    """Return the page's parts for the output folder of `adapt`, with a section for each target."""
    means, classes, tests = (
        read_output_table(existing_file(run / name, "run"), _TEXT_COLUMNS)
        for name in ("curve_mean.csv", "classes.csv", "wilcoxon.csv")
    )
    page_parts: list[PagePart] = [
        Paragraph(
            f"Means and standard deviations over {means['repeats'].max():.0f} repeats, each with "
            "its own split. Solid lines are the target, and dashed lines the regions before it."
        )
    ]
    for stage, curves in means.groupby("stage"):
        target_name = curves.loc[curves["domain"] == "target", "region"].iloc[0]
        charts = [
            Picture(title, _curve_chart(curves, metric)) for metric, title in _METRIC_TITLES.items()
        ]
        target_classes = classes[(classes["stage"] == stage) & (classes["domain"] == "target")]
        page_parts += [
            Heading(f"To {target_name}"),
            Gallery(charts),
            Table(_first_and_last_metrics(curves), "At the end"),
            _significance_table(tests[tests["stage"] == stage]),
            *_class_tables(target_classes),
        ]
    return page_parts


def _curve_chart(curves: pd.DataFrame, metric: str) -> str:
    axes = new_axes()
    strategies = tuple(curves["strategy"].unique())
    handles = []
    for strategy, colour in zip(strategies, colours_for(strategies), strict=True):
        of_strategy = curves[curves["strategy"] == strategy]
        for (domain, _), curve in of_strategy.groupby(["domain", "region"]):
            labels_added = curve["labels_added"]
            mean = curve[metric]
            if domain == "target":
                sd = curve[f"{metric}_sd"].fillna(0)
                handles += axes.plot(labels_added, mean, color=colour)
                axes.fill_between(
                    labels_added, mean - sd, mean + sd, color=colour, alpha=0.15, linewidth=0
                )
            else:
                axes.plot(labels_added, mean, "--", color=colour, linewidth=1)
    axes.set(xlabel="labels added", xlim=(0, None))
    axes.locator_params("x", integer=True)
    add_legend(axes, handles, strategies)
    return encode_figure(axes)


def _first_and_last_metrics(curves: pd.DataFrame) -> pd.DataFrame:
    rows = {}
    for (strategy, region), curve in curves.groupby(["strategy", "region"], sort=False):
        first = curve.iloc[0]
        last = curve.iloc[-1]
        cells = {"Labels": format_number(last["labels_added"])}
        for metric, title in _METRIC_TITLES.items():
            final = format_with_interval(last[metric], last[f"{metric}_sd"], "{:.3f}")
            cells[title] = f"{first[metric]:.3f} to {final}"
        rows[f"{strategy}, on {region}"] = cells
    return pd.DataFrame(rows).T


def _significance_table(tests: pd.DataFrame) -> PagePart:
    if tests.empty:
        return Paragraph("Nothing is compared: that takes random and another strategy.", "note")
    cells = {}
    for test in tests.itertuples():
        row = f"{test.strategy} against {test.baseline}"
        cells[row, _METRIC_TITLES[test.figure]] = f"{test.mean_gain:+.3f} (p = {test.p_value:.3f})"
    caption = "Mean gain over the curve, with Wilcoxon's test on the repeats"
    return Table(pd.Series(cells).unstack(), caption)


def _class_tables(classes: pd.DataFrame) -> list[PagePart]:
    """Return each class's F1 at the end, and the labels spent on it. Its column is `label`."""
    final_label_count = classes.groupby(["strategy", "repeat"])["labels_added"].transform("max")
    first = classes[classes["labels_added"] == 0]
    last = classes[classes["labels_added"] == final_label_count]
    f1 = last.groupby(["label", "strategy"])["f1"].mean().unstack()
    f1.insert(0, "no labels", first.groupby("label")["f1"].mean())
    total_spent = last.pivot_table("labels_spent", "label", "strategy", "sum")
    mean_spent = total_spent / classes["repeat"].nunique()
    return [
        Table(
            f1.map(format_number, number_format="{:.3f}").rename_axis("Class"), "F1 on the target"
        ),
        Table(
            mean_spent.map(format_number, number_format="{:.1f}").rename_axis("Class"),
            "Labels spent",
        ),
    ]
