"""The learning curves of a study: their tables, their means, and their significance."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from palmap.data.tables.table import write_table
from palmap.methods.active_learning.settings import BASELINES

STUDY_TABLES = (
    "curve.csv",
    "curve_mean.csv",
    "classes.csv",
    "chosen.csv",
    "stops.csv",
    "wilcoxon.csv",
)

_METRICS = ["overall_accuracy", "macro_f1"]
_CURVE_COLUMNS = ["strategy", "repeat", "labels_added", "domain", *_METRICS, "stage", "region"]
_CURVE_KEYS = ["stage", "region", "domain", "strategy"]  # what one mean curve is of


@dataclass
class StudyRecords:
    """The rows that a study collects as it runs.

    Attributes:
        curve: The metrics on each region, after each round.
        classes: Each class's F1 and the labels spent on it, after each round.
        chosen: The samples that were labelled.
        stops: Why each strategy, repeat and stage ended.
    """

    curve: list[dict[str, Any]] = field(default_factory=list)
    classes: list[dict[str, Any]] = field(default_factory=list)
    chosen: list[dict[str, Any]] = field(default_factory=list)
    stops: list[dict[str, Any]] = field(default_factory=list)


def write_study_tables(records: StudyRecords, folder: Path) -> pd.DataFrame:
    """Write STUDY_TABLES, and return the mean curves."""
    curve = pd.DataFrame(records.curve)[_CURVE_COLUMNS]
    means = mean_curves(curve)
    tables = (
        curve,
        means,
        pd.DataFrame(records.classes),
        pd.DataFrame(records.chosen),
        pd.DataFrame(records.stops),
        compare_with_baselines(curve),
    )
    for name, table in zip(STUDY_TABLES, tables, strict=True):
        write_table(folder / name, table.round(6))
    return means


def summarise_curves(means: pd.DataFrame, metric: str) -> list[str]:
    """Return a line for each target and strategy, with a metric before and after the labels."""
    lines = []
    on_targets = means.query("domain == 'target'")
    for (region, strategy), curve in on_targets.groupby(["region", "strategy"], sort=False):
        before, after = curve[metric].iloc[[0, -1]]
        lines.append(
            f"{region}, {strategy}: {metric} {before:.3f}, and {after:.3f} with "
            f"{curve['labels_added'].max():.0f} labels"
        )
    return lines


def mean_curves(curve: pd.DataFrame) -> pd.DataFrame:
    """Return each curve's mean and standard deviation over the repeats.

    A repeat that has stopped early keeps its last metrics.
    """
    means = []
    for keys, rows in curve.groupby(_CURVE_KEYS, sort=False):
        by_repeat = rows.pivot(index="labels_added", columns="repeat", values=_METRICS).ffill()
        columns = dict(zip(_CURVE_KEYS, keys, strict=True))
        columns["repeats"] = by_repeat[_METRICS[0]].count(axis=1)
        for metric in _METRICS:
            columns[metric] = by_repeat[metric].mean(axis=1)
            columns[f"{metric}_sd"] = by_repeat[metric].std(axis=1)
        means.append(pd.DataFrame(columns).reset_index())
    return pd.concat(means, ignore_index=True)


def compare_with_baselines(curve: pd.DataFrame) -> pd.DataFrame:
    """Compare each strategy with each random one, by Wilcoxon's two-sided signed-rank test.

    A pair is one repeat's two curves on the target, each averaged over its rounds. The rounds of
    one curve depend on each other, so they cannot be pairs themselves.
    """
    from scipy import stats  # slow to import, and `query` does without it

    tests = []
    on_target = curve[(curve["domain"] == "target") & (curve["labels_added"] > 0)]
    for stage, rows in on_target.groupby("stage"):
        for metric in _METRICS:
            curves = rows.pivot(index="labels_added", columns=["strategy", "repeat"], values=metric)
            means = curves.ffill().mean().unstack("strategy")
            for baseline in means.columns.intersection(BASELINES):
                for strategy in means.columns.difference(["random", baseline]):
                    gains = (means[strategy] - means[baseline]).round(12)
                    p_value = stats.wilcoxon(gains).pvalue if gains.any() else 1.0
                    tests.append(
                        (stage, strategy, baseline, metric, gains.mean(), len(gains), p_value)
                    )
    columns = ["stage", "strategy", "baseline", "figure", "mean_gain", "repeats", "p_value"]
    return pd.DataFrame(tests, columns=columns)
