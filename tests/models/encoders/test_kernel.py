import numpy as np
import torch
from sklearn.kernel_ridge import KernelRidge

from palmap.models.encoders import EncoderSpec
from palmap.models.statistics import with_interval_statistics
from tests.models.builders import DAYS, wave_series


def test_the_logits_are_those_of_scikit_learns_kernel_ridge_but_for_a_factor():
    series = wave_series()
    whitening = torch.tensor([[2.0, 0.5], [0.5, 1.0]])
    targets = (series.values[:200, 0, 0] > 0).long() + (series.values[:200, 3, 1] > 0.5)
    targets = torch.stack([targets, targets.masked_fill(torch.arange(200) % 3 == 0, -1)])
    spec = EncoderSpec("kernel", {"ridge": 0.2})
    grown = spec.build(DAYS, bands=2, members=2, outputs=3)
    grown.unwhitening.matrix.copy_(whitening.inverse())
    grown.grow(series[:200], targets, balance=0.5, seed=0)
    loaded = spec.build(DAYS, bands=2, members=2, outputs=3)
    loaded.load_state_dict(grown.state_dict())

    unwhitened = torch.linalg.solve(whitening, series.values.mT).mT
    inputs = with_interval_statistics(torch.cat([series.values, unwhitened], 2)).double().numpy()
    for logits, member_targets in zip(loaded(series).numpy(), targets.numpy(), strict=True):
        is_used = member_targets >= 0
        classes = member_targets[is_used]
        weights = np.bincount(classes)[classes] ** -0.5
        means = np.average(np.eye(3)[classes], axis=0, weights=weights)
        reference = KernelRidge(0.2, kernel="rbf", gamma=1 / (2 * inputs[:200].var(axis=0).sum()))
        reference.fit(inputs[:200][is_used], np.eye(3)[classes] - means, weights / weights.mean())
        expected = reference.predict(inputs) + means
        factor = logits.sum(axis=0).mean()  # the outputs add up to 1
        assert 1 < factor < 21
        np.testing.assert_allclose(logits.T / factor, expected, atol=1e-3)
