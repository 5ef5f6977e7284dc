from itertools import product

import numpy as np
import pytest

from palmap.methods.age.forward_filter import (
    BIN_COUNT,
    BIN_WIDTH,
    LOWEST_NDVI,
    YEARS_BEFORE_RECORD,
    LikelihoodTables,
    likeliest_starts,
)
from palmap.methods.age.growth_curves import fit_curves
from palmap.methods.age.likelihood import LikelihoodParameters, tabulate_likelihood
from palmap.methods.age.settings import GrowthSettings

RUBBER = GrowthSettings().ranges("")


def test_the_likelihood_is_the_sum_over_every_history():
    rng = np.random.default_rng(0)
    tables = LikelihoodTables(
        stand_densities=rng.uniform(0.2, 2, (9, BIN_COUNT + 1, 2)).astype("float32"),
        level_densities=rng.uniform(0.2, 2, (BIN_COUNT + 1, 2)).astype("float32"),
        curve_priors=np.float32([0.3, 0.7]),
        level_priors=np.float32([0.6, 0.4]),
        planting_rate=0.1,
        shifting_rate=0.15,
    )
    bins = [20, BIN_COUNT, 50, 40]  # the second year is missing
    # A state is its start year, or None for a level, and its curve or level.
    states = list(product([None, *range(-YEARS_BEFORE_RECORD, len(bins))], range(2)))

    def initial(state):
        start, k = state
        if start is None:
            return tables.level_priors[k] * (1 - (YEARS_BEFORE_RECORD + 1) * tables.planting_rate)
        return tables.curve_priors[k] * tables.planting_rate * (start <= 0)

    def transition(before, after, year):
        start, k = after
        if start is None:
            begins = tables.level_priors[k] * tables.shifting_rate
            continues = k == before[1]
        else:
            begins = tables.curve_priors[k] * tables.planting_rate * (start == year)
            continues = 0.97 * (k == before[1]) + 0.03 * tables.curve_priors[k]
        no_change_rate = 1 - tables.planting_rate - tables.shifting_rate
        return begins + no_change_rate * continues * (before[0] == start)

    def density(state, year):
        start, k = state
        if start is None:
            return tables.level_densities[bins[year], k]
        return tables.stand_densities[year - start, bins[year], k]

    paths = {(state,): initial(state) * density(state, 0) for state in states}
    for year in range(1, len(bins)):
        paths = {
            (*path, state): weight * transition(path[-1], state, year) * density(state, year)
            for (path, weight), state in product(paths.items(), states)
            if weight
        }
    ndvi = [np.nan if index == BIN_COUNT else LOWEST_NDVI + index * BIN_WIDTH for index in bins]
    estimates = likeliest_starts(np.array([ndvi]), tables)
    likelihood = sum(paths.values())
    assert estimates.log_likelihood[0] == pytest.approx(np.log(likelihood), abs=1e-5)
    datable = sum(weight for path, weight in paths.items() if path[-1][0] in (0, 1))
    assert estimates.probability[0] == pytest.approx(datable / likelihood, rel=1e-5)


def test_a_cloud_is_no_start_and_does_not_bend_the_curve():
    ndvi = np.r_[[0.8] * 4, np.minimum(0.23 * np.log(np.arange(1, 11)) + 0.31, 0.9)][None].copy()
    ndvi[0, 9] = 0.2
    starts = likeliest_starts(ndvi, tabulate_likelihood(RUBBER, LikelihoodParameters())).start
    assert starts.tolist() == [4]
    curves = fit_curves(ndvi, starts, robust=True)
    np.testing.assert_allclose(np.r_[curves.a, curves.b, curves.r2], [0.23, 0.31, 1], atol=1e-5)


def test_a_stand_planted_in_a_gap_is_dated_only_if_it_is_seen_young():
    gap = [np.nan] * 6
    growth = np.minimum(0.2 * np.log(np.arange(1, 11)) + 0.28, 0.9)
    change_of_level = [*[0.62] * 4, *gap, *[0.82] * 8]
    young_stand = [*[0.8] * 4, *gap, *growth[2:]]
    tables = tabulate_likelihood(RUBBER, LikelihoodParameters(planting=0.1))
    starts = likeliest_starts(np.array([change_of_level, young_stand]), tables, 0.3).start
    assert starts[0] == -1 and starts[1] in (7, 8, 9)
