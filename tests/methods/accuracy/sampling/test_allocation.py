import numpy as np
import pytest

from palmap.methods.accuracy.sampling.allocation import Allocation


def test_the_papers_sample_sizes():
    stratum_sizes = np.full(4, 10**7)

    weights = np.array([91_224, 140_215, 33_442, 5648]) / 270_529
    sari = Allocation("proportional", stratum_sizes, weights, np.full(4, 0.85))
    assert sari.required_sample_size(0.05) == 196
    assert sari.allocate(196).tolist() == [66, 102, 24, 4]

    weights = np.array([0.02, 0.015, 0.32, 0.645])
    users_accuracies = np.array([0.7, 0.6, 0.9, 0.95])
    optimal = Allocation("optimal", stratum_sizes, weights, users_accuracies)
    stds = np.sqrt(users_accuracies * (1 - users_accuracies))
    assert optimal.required_sample_size(0.0196) == np.ceil((weights @ stds / 0.01) ** 2) == 641
    assert np.abs(optimal.allocate(641) - 641 * weights * stds / (weights @ stds)).max() < 1


@pytest.mark.parametrize(
    ("rule", "minimum", "counts"),
    [
        ("proportional", None, [268, 30, 2]),
        ("equal", None, [145, 145, 10]),
        ("minimum", None, [240, 50, 10]),
        ("minimum", 80, [210, 80, 10]),
    ],
)
def test_allocations_keep_to_their_floors_and_to_the_units_there_are(rule, minimum, counts):
    sizes = np.array([90_000, 10_000, 10])
    allocation = Allocation(rule, sizes, sizes / sizes.sum(), np.full(3, 0.85), minimum)
    assert allocation.allocate(300).tolist() == counts
