from itertools import product

import numpy as np
import pytest
import torch
from scipy.linalg import subspace_angles
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from benchmarks import simulated_clearings
from palmap.core.changes import CHANGE_CLASSES_WITH_PLANTATIONS
from palmap.methods.forest_change import change
from palmap.methods.forest_change.network import refine
from palmap.methods.forest_change.settings import CpnSettings
from palmap.methods.forest_change.single_date import canonical, matching
from palmap.methods.forest_change.single_date.thresholds import probability


@pytest.mark.parametrize("kinds", [2, 3])
def test_the_canonical_vectors_span_the_linear_discriminants(kinds):
    rng, site = np.random.default_rng(0), np.arange(900) % kinds
    values = rng.normal(size=(900, 5)) @ rng.normal(size=(5, 5)) + 3 * rng.normal(size=(3, 5))[site]
    scatter = canonical.directed_scatter(values, site == 0, site)
    vectors = canonical.canonical_vectors([scatter])
    oracle = LinearDiscriminantAnalysis().fit(values, site).scalings_
    assert subspace_angles(vectors[: kinds - 1].T, oracle).max() < 1e-3
    whole = canonical.smoothed(vectors[0], [scatter])
    assert whole.dtype.kind == "i" and 0.98 <= scatter.share(whole) <= scatter.share(vectors[0])


def test_the_network_without_neighbours_is_the_sum_over_every_history():
    years, rights = [2000, 2001, 2004, 2005, 2007], [0.88, 0.65, 0.88, 0.88, 0.88]
    single = np.random.default_rng(0).random((5, 2, 3)).astype("float32")
    single[2, 0], single[:, 1, 2] = np.nan, np.nan
    settings = CpnSettings(by_year={"2001": 0.65}, pooling=0, potts=0)
    total, forest = 0, 0
    for history in product((0, 1), repeat=5):
        chance = 1
        for n, (state, right, p) in enumerate(zip(history, rights, single, strict=True)):
            agrees = p if state else 1 - p
            chance = chance * np.nan_to_num(right * agrees + (1 - right) * (1 - agrees), nan=1)
            if n:  # an odd number of changes in the years between
                odd = (1 - 0.88 ** (years[n] - years[n - 1])) / 2
                chance = chance * (odd if state != history[n - 1] else 1 - odd)
        total, forest = total + chance, forest + np.multiply.outer(history, chance)
    expected = np.where(np.isnan(single).all(axis=0), np.nan, forest / total)
    np.testing.assert_allclose(refine(torch.tensor(single), years, settings), expected, atol=1e-6)


def test_neighbours_remove_false_change_and_date_clearings():
    truth, single = simulated_clearings.landscape(700, 0)
    forest = refine(torch.tensor(single), simulated_clearings.YEARS, CpnSettings()).numpy() > 0.5
    fall, dated = simulated_clearings.score(forest, truth, single)
    assert fall >= 0.9 and dated >= 0.85


@pytest.mark.parametrize("cleared", [0, 0.6])
def test_matching_finds_a_gain_and_an_offset_whatever_is_cleared(cleared):
    rng, limits = np.random.default_rng(0), np.array([[0.4, 0.6, 0.9, 1.0]])
    old = np.r_[rng.normal(0.72, 0.08, 7000), rng.normal(0.3, 0.1, 3000)][None]
    new = old + rng.normal(0, 0.005, old.shape)
    new[0, : int(7000 * cleared)] = rng.normal(0.4, 0.08, int(7000 * cleared))
    found = matching.match(1.3 * new - 0.2, old, limits, seed=0)
    np.testing.assert_allclose(found.limits, 1.3 * limits - 0.2, atol=0.015)
    stretched = matching.as_if_in(new, found.limits, limits)
    np.testing.assert_allclose(
        probability(stretched, limits), probability(new, found.limits), atol=1e-6
    )


@pytest.mark.parametrize(
    ("forest", "mapped", "loss", "gain", "overall"),
    [
        ("110011", "...PPP", "03000", "00020", "forest to plantation"),
        ("110011", "PPPPPP", "02000", "00020", "other plantation"),
        ("110011", "......", "01000", "00010", "stable forest"),
        ("111000", "..PPPP", "00300", "00000", "forest to plantation"),
        ("101101", "?????P", "30020", "02002", "forest to plantation"),
        ("111111", "?????P", "00000", "00000", "other plantation"),
    ],
)
def test_a_plantation_map_tells_clearing_from_harvest(forest, mapped, loss, gain, overall):
    forest, mapped = np.array(list(forest))[:, None, None] == "1", np.array(list(mapped))
    split = change.split_by_plantations(
        forest, np.where(mapped == "P", 0, 255)[:, None, None], mapped != "?"
    )
    assert ["".join(map(str, part.ravel())) for part in (split.loss, split.gain)] == [loss, gain]
    assert CHANGE_CLASSES_WITH_PLANTATIONS[split.change.item()] == overall
