"""The main job on public data."""

import pytest

from benchmarks.real_data import clearing, crops, plantations


def test_rotating_crops_are_mapped_at_unseen_locations(shared, tmp_path):
    figures = crops(shared / "series", tmp_path, 0, "trainer.max_epochs=10")
    assert figures["years"] == 6
    assert figures["accuracy"] >= 0.95 and figures["after_a_rotation"] >= 0.9


def test_plantations_are_told_from_forest_across_the_folds(shared, tmp_path):
    assert plantations(shared / "series", tmp_path, seed=0)["plantation_f1"] >= 0.68


def test_histories_remove_flips_and_keep_the_clearing_of_2003(shared, tmp_path):
    figures = clearing(shared / "series", tmp_path, seed=0)
    assert figures["years"] == 16
    assert figures["flips_before"] > 100 and figures["flips_removed"] >= 0.95
    assert figures["forest_2002"] - figures["forest_2003"] == pytest.approx(0.47 - 0.28, abs=0.04)
