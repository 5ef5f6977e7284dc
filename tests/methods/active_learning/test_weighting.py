from collections import Counter

import numpy as np
import pandas as pd
import pytest
from sklearn.neighbors import NearestNeighbors

from palmap.core import samples
from palmap.core.calendar import Calendar
from palmap.core.samples import Samples
from palmap.methods.active_learning.weighting import weighted_samples
from palmap.models.preprocessor import Preprocessor


def learnt_from(strategy, levels, classes, labels):
    """Count how often each flat series is learnt from. The last `labels` are the target's."""
    values = np.broadcast_to(np.float32(levels), (2, 1, len(levels)))
    all_samples = Samples(values, np.array([0, 100]), ("nir",), pd.DataFrame({"class": classes}))
    is_label = np.arange(len(levels)) >= len(levels) - labels
    source_and_labels = all_samples.take(~is_label), all_samples.take(is_label)
    joined = weighted_samples(
        strategy, Preprocessor(["nir"], Calendar(1, (0, 100))), *source_and_labels
    )
    return np.bincount(joined.source_indices, minlength=len(levels))


@pytest.mark.parametrize("strategy", ["auto", "weighted_random"])
def test_labels_weigh_as_much_as_the_source_and_outvote_their_neighbours(strategy, monkeypatch):
    monkeypatch.setattr(samples, "_CHUNK_SAMPLES", 7)
    rng = np.random.default_rng(0)
    levels, classes = rng.random(80), rng.choice(["oak", "ash", "elm", "fir"], 80)
    classes[-5:] = "yew"
    oracle = NearestNeighbors(n_neighbors=5).fit(levels[:60, None])
    against = Counter()
    for label, near in enumerate(oracle.kneighbors(levels[60:, None])[1], 60):
        against.subtract(neighbour for neighbour in near if classes[neighbour] == classes[label])
        if classes[label] not in [*classes[near], "yew"]:
            against.update(near)
    expected = [int(against[neighbour] <= 0) for neighbour in range(60)] + [3] * 20
    assert 0 in expected and learnt_from(strategy, levels, classes, 20).tolist() == expected


def test_no_class_of_the_source_is_dropped_whole():
    levels, classes = [0, 0, 0, 0, 0, 1, 2, 0], [*["oak"] * 3, *["ash"] * 3, "elm", "elm"]
    assert learnt_from("auto", levels, classes, 1).tolist() == [1, 1, 1, 0, 0, 1, 1, 7]


@pytest.mark.parametrize("strategy", ["random", "margin"])
def test_the_papers_strategies_learn_from_each_sample_once(strategy):
    classes = ["oak"] * 20 + ["poplar"]
    assert learnt_from(strategy, np.linspace(0, 1, 21), classes, 1).tolist() == [1] * 21
