import numpy as np
import pandas as pd
import pytest
from scipy import stats

from palmap.methods.active_learning.curves import compare_with_baselines, mean_curves


def test_curves_are_compared_repeat_by_repeat():
    figures = np.random.default_rng(0).random((2, 8, 3))
    index = pd.MultiIndex.from_product(
        [["margin", "random"], range(8), [0, 10, 20]], names=["strategy", "repeat", "labels_added"]
    )
    curve = pd.DataFrame(
        {"overall_accuracy": figures.ravel(), "macro_f1": 0.5}, index
    ).reset_index()
    curve = curve.assign(stage=1, region="east", domain="target")
    margin, random = figures[:, :, 1:].mean(axis=2)
    assert compare_with_baselines(curve)["p_value"].tolist() == pytest.approx(
        [stats.wilcoxon(margin, random).pvalue, 1]
    )
    figures[0, 0, 2] = figures[0, 0, 1]  # this repeat stops early
    last = mean_curves(curve.drop(2)).query("strategy == 'margin'").iloc[-1]
    expected = figures[0, :, 2].mean(), figures[0, :, 2].std(ddof=1)
    assert (last["overall_accuracy"], last["overall_accuracy_sd"]) == pytest.approx(expected)
