"""Sums learning curves up over their repeats."""

import pandas as pd
from scipy import stats

from palmap.methods.active_learning.settings import BASELINES

FIGURES = ["overall_accuracy", "macro_f1"]
_LINE = ["stage", "region", "domain", "strategy"]


def mean_curves(curve: pd.DataFrame) -> pd.DataFrame:
    """Return the mean and the standard deviation. A repeat that has stopped keeps its figures."""
    parts = []
    for keys, own in curve.groupby(_LINE, sort=False):
        table = own.pivot(index="labels_added", columns="repeat", values=FIGURES).ffill()
        columns = {"repeats": table[FIGURES[0]].count(axis=1)}
        for name in FIGURES:
            columns |= {name: table[name].mean(axis=1), f"{name}_sd": table[name].std(axis=1)}
        parts.append(pd.DataFrame(dict(zip(_LINE, keys, strict=True)) | columns).reset_index())
    return pd.concat(parts, ignore_index=True)


def against_random(curve: pd.DataFrame) -> pd.DataFrame:
    """Compare each strategy with each random one, by Wilcoxon's two-sided signed-rank test.

    A pair is one repeat's two curves on the target, each averaged over its rounds. The rounds of
    one curve depend on each other, so they cannot be pairs themselves.
    """
    rows, scored = [], curve[(curve["domain"] == "target") & (curve["labels_added"] > 0)]
    for stage, own in scored.groupby("stage"):
        for name in FIGURES:
            table = own.pivot(index="labels_added", columns=["strategy", "repeat"], values=name)
            means = table.ffill().mean().unstack("strategy")
            for baseline in means.columns.intersection(BASELINES):
                for strategy in means.columns.difference(["random", baseline]):
                    gains = (means[strategy] - means[baseline]).round(12)
                    p = stats.wilcoxon(gains).pvalue if gains.any() else 1.0
                    rows.append((stage, strategy, baseline, name, gains.mean(), len(gains), p))
    columns = ["stage", "strategy", "baseline", "figure", "mean_gain", "repeats", "p_value"]
    return pd.DataFrame(rows, columns=columns)
