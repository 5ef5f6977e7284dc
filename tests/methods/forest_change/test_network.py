from itertools import product

import numpy as np
import pytest
import torch

from benchmarks import simulated_clearings
from palmap.methods.forest_change.network import refine_probabilities
from palmap.methods.forest_change.patchiness import measure_patchiness
from palmap.methods.forest_change.settings import CpnSettings
from tests.builders import palmap, read_tif
from tests.parcels import PARCELS


def test_the_network_without_neighbours_is_the_sum_over_every_history():
    years = [2000, 2001, 2004, 2005, 2007]
    accuracies = [0.88, 0.65, 0.88, 0.88, 0.88]
    single_date = np.random.default_rng(0).random((5, 2, 3)).astype("float32")
    single_date[2, 0] = np.nan
    single_date[:, 1, 2] = np.nan
    total_weight = forest_weight = 0
    for history in product((0, 1), repeat=len(years)):
        weight = 1
        for i, (is_forest, accuracy) in enumerate(zip(history, accuracies, strict=True)):
            agreement = single_date[i] if is_forest else 1 - single_date[i]
            likelihood = accuracy * agreement + (1 - accuracy) * (1 - agreement)
            weight = weight * np.nan_to_num(likelihood, nan=1)
            if i:  # the class differs after an odd number of changes in the years between
                odd = (1 - 0.88 ** (years[i] - years[i - 1])) / 2
                weight = weight * (odd if is_forest != history[i - 1] else 1 - odd)
        total_weight += weight
        forest_weight += np.multiply.outer(history, weight)
    expected = np.where(np.isnan(single_date).all(axis=0), np.nan, forest_weight / total_weight)
    settings = CpnSettings(by_year={"2001": 0.65}, pooling=0, potts=0)
    probability = refine_probabilities(torch.tensor(single_date), years, settings)
    np.testing.assert_allclose(probability, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("is_patchy", "edge", "min_dated"), [(False, 700, 0.85), (True, 300, 0.68)]
)
def test_neighbours_remove_false_change_and_date_clearings(is_patchy, edge, min_dated):
    truth, single_date = simulated_clearings.landscape(edge, 0, patchy_errors=is_patchy)
    patchiness = measure_patchiness([single_date])
    assert patchiness > 0.5 if is_patchy else patchiness == 0
    probability = refine_probabilities(
        torch.tensor(single_date), simulated_clearings.YEARS, CpnSettings(), patchiness=patchiness
    )
    fall, dated = simulated_clearings.score(probability.numpy() > 0.5, truth, single_date)
    assert fall >= 0.9 and dated >= min_dated


def test_the_canopy_index_dates_a_clearing_in_the_last_year(parcels, tmp_path):
    def first_losses(*settings):
        inputs = f"data.path={parcels.cube}", f"labels.path={parcels.points}", "overwrite=true"
        assert palmap("forest", *inputs, *settings, f"out={tmp_path}") == 0
        return parcels.by_parcel(read_tif(tmp_path / "first_loss.tif")[0])

    expected = [(p.clearing_year - 2001) * (p.prior_class == "forest") for p in PARCELS]
    assert first_losses() == expected
    assert max(expected) == 11 and max(first_losses("experiment=lcca")) < 11
