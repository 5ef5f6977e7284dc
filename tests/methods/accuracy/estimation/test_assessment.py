"""Classes and strata that have one sample, or none."""

import numpy as np
import pytest

from tests.methods.accuracy.runs import run_assess, write_error_matrix

CLASSES = ["a", "b", "c"]


def test_a_class_that_only_the_reference_has_gets_an_area(tmp_path):
    inputs = write_error_matrix(tmp_path, CLASSES, [[40, 5, 5], [4, 30, 0]], [60, 40])
    output = run_assess(tmp_path, *inputs)
    assert output.table.loc[("area_as_size", "c"), "estimate"] == pytest.approx(6)
    assert output.table.loc[("producers_accuracy", "c"), "estimate"] == 0
    assert "No user's accuracy for c: 0 samples" in output.notes


def test_one_sample_gives_no_interval_of_zero_width(tmp_path):
    counts = [[40, 5, 0], [4, 30, 0], [0, 0, 1]]
    output = run_assess(tmp_path, *write_error_matrix(tmp_path, CLASSES, counts, [50, 30, 20]))
    errors = output.table["standard_error"]
    assert (errors > 0).all() and "c have 1 sample each" in output.notes
    assert errors["users_accuracy", "c"] == 0.5 and errors["area_proportion", "c"] == 0.2 * 0.5


def test_a_stratum_without_samples_is_left_out_if_small_and_else_refused(tmp_path, refused):
    counts = [[40, 5, 0], [4, 30, 0]]
    output = run_assess(tmp_path, *write_error_matrix(tmp_path, CLASSES, counts, [600, 395, 5]))
    assert "c have 0 samples, and are 0.50% of the area" in output.notes
    assert output.table.loc["area_as_size", "estimate"].sum() == pytest.approx(995)
    assert np.isnan(output.table.loc[("area_as_size", "c"), "estimate"])

    inputs = write_error_matrix(tmp_path, CLASSES, counts, [600, 300, 100])
    assert "c have 0 samples, and are 10.00%" in refused("assess", *inputs)
    output = run_assess(tmp_path, *inputs, "design=random")
    assert output.json["estimator"] == "post-stratified" and "c (0)" in output.notes
    assert output.table.loc["area_as_size", "estimate"].sum() == pytest.approx(1000)
