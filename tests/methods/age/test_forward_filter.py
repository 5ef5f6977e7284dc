from itertools import product

import numpy as np
import pytest

from benchmarks import simulated_stands
from palmap.core.errors import InputError
from palmap.core.season import Season
from palmap.data.imagery.composites import composite
from palmap.methods.age import growth_curves
from palmap.methods.age.likelihood import Rates, learn_rates, tables_of
from palmap.methods.age.settings import GrowthSettings

PAPER = GrowthSettings().ranges("")


def test_the_published_rule_is_that_of_a_polyfit_loop():
    ndvi = simulated_stands.landscape(40, 1)[0].reshape(15, -1).T[::4]
    starts = growth_curves.published_starts(ndvi, np.array([0.4, *PAPER.a, *PAPER.b, 0.03]))
    expected = np.array([simulated_stands.by_polyfit(series) for series in ndvi])
    np.testing.assert_array_equal(starts, expected[:, 0])
    np.testing.assert_allclose(
        growth_curves.fit_curves(ndvi, starts, False)[:2].T, expected[:, 1:], atol=1e-6
    )
    assert 0.1 < (starts >= 0).mean() < 0.6


def test_the_likelihood_is_the_sum_over_every_history():
    rng, years, planting, shifting = np.random.default_rng(0), 4, 0.1, 0.15
    growing, level = (
        rng.uniform(0.2, 2, (*s, growth_curves.BINS + 1, 2)).astype("f4") for s in ([9], [])
    )
    priors, bins = np.float32([[0.3, 0.7], [0.6, 0.4]]), [20, growth_curves.BINS, 50, 40]
    # A state is its start year, or None for a level, and its curve or level.
    states = list(product([None, *range(-growth_curves.EARLIER, years)], range(2)))

    def step(before, after, year):
        start, k = after
        prior = priors[int(start is None), k]
        if not year:
            return prior * (
                1 - (growth_curves.EARLIER + 1) * planting
                if start is None
                else planting * (start <= 0)
            )
        fresh = shifting if start is None else planting * (start == year)
        same = (k == before[1]) if start is None else 0.97 * (k == before[1]) + 0.03 * prior
        return prior * fresh + (1 - planting - shifting) * same * (before[0] == start)

    def density(state, year):
        start, k = state
        return level[bins[year], k] if start is None else growing[year - start, bins[year], k]

    paths = {(state,): step(None, state, 0) * density(state, 0) for state in states}
    for year in range(1, years):
        paths = {
            (*path, state): chance * step(path[-1], state, year) * density(state, year)
            for (path, chance), state in product(paths.items(), states)
            if chance
        }
    ndvi = [
        [
            np.nan if n == growth_curves.BINS else growth_curves.LOWEST + n * growth_curves.STEP
            for n in bins
        ]
    ]
    tables = growth_curves.Tables(growing, level, *priors, planting, shifting)
    _, chance, *_, likelihood = growth_curves.likeliest_starts(np.array(ndvi), tables)[:, 0]
    assert likelihood == pytest.approx(np.log(sum(paths.values())), abs=1e-5)
    dated = sum(own for path, own in paths.items() if path[-1][0] in (0, 1))
    assert chance == pytest.approx(dated / sum(paths.values()), rel=1e-5)


@pytest.mark.parametrize("noise", [0.04, 0.08])
def test_the_noise_and_the_cloud_are_learnt(noise):
    rng = np.random.default_rng(0)
    ndvi = rng.uniform(0.6, 0.8, (150, 1)) + rng.normal(0, noise, (150, 15))
    ndvi = np.where(rng.random(ndvi.shape) < 0.12, rng.uniform(-0.1, 0.6, ndvi.shape), ndvi)
    rates = learn_rates(ndvi, PAPER)
    assert rates.noise == pytest.approx(noise, rel=0.35) and 0.08 < rates.outliers < 0.18


def test_a_cloud_is_no_start_and_does_not_bend_the_curve():
    ndvi = np.r_[[0.8] * 4, np.minimum(0.23 * np.log(np.arange(1, 11)) + 0.31, 0.9)][None].copy()
    ndvi[0, 9] = 0.2
    starts = growth_curves.likeliest_starts(ndvi, tables_of(PAPER, Rates()))[0]
    assert starts.tolist() == [4]
    np.testing.assert_allclose(
        growth_curves.fit_curves(ndvi, starts, True)[:3, 0], [0.23, 0.31, 1], atol=1e-5
    )


def test_a_stand_planted_in_a_gap_is_dated_only_if_it_is_seen_young():
    gap, grown = [np.nan] * 6, np.minimum(0.2 * np.log(np.arange(1, 11)) + 0.28, 0.9)
    ndvi = np.array([[*[0.62] * 4, *gap, *[0.82] * 8], [*[0.8] * 4, *gap, *grown[2:]]])
    starts = growth_curves.likeliest_starts(ndvi, tables_of(PAPER, Rates(planting=0.1)), 0.3)[0]
    assert starts[0] == -1 and starts[1] in (7, 8, 9)


def test_a_season_may_cross_the_new_year():
    dates = np.array(["2003-11-14", "2003-11-15", "2004-02-29", "2004-03-01"], "datetime64[D]")
    assert Season.parse(["11-15", "2"]).years(dates).tolist() == [0, 2003, 2003, 0]
    assert Season.parse(["3", "4"]).years(dates).tolist() == [0, 0, 0, 2004]
    assert Season.parse(None, 3).years(dates).tolist() == [2003, 2003, 2003, 2004]
    for ends in (["3"], ["13", "2"], ["02-30", "4"], ["March", "April"]):
        with pytest.raises(InputError, match="two months"):
            Season.parse(ends)


@pytest.mark.filterwarnings("ignore:All-NaN")
def test_a_composite_skips_the_gaps():
    rng = np.random.default_rng(0)
    values = np.where(rng.random((5, 400)) < 0.5, np.nan, rng.random((5, 400)))
    np.testing.assert_allclose(composite(values, "median"), np.nanmedian(values, axis=0))
    np.testing.assert_allclose(composite(values, "max"), np.nanmax(values, axis=0))
