import pytest
import torch

from palmap.core.calendar import Calendar
from palmap.core.legend import Legend
from palmap.core.maps import MISSING
from palmap.models.encoders import EncoderSpec
from palmap.models.palm import Palm

PLANTATION, FOREST, OTHER = range(3)


def test_the_filter_moves_only_plantation_votes():
    legend = Legend(("plantation", "forest", "other"), plantation="plantation", bare_soil="other")
    specs = [EncoderSpec("dbn", {"hidden": [8]})]
    model = Palm(["red"], Calendar(1, (0, 100)), legend, specs, pairwise=True)
    for parameter in model.ensemble.parameters():
        parameter.data.normal_(std=2)
    model.filter.networks[0].biases[-1].data[0, :, 0] = torch.tensor([-20, 20])  # always bare soil
    values = torch.randn(2, 1, 9000) * 3
    values[:, :, 8500] = torch.nan

    votes = model(values, torch.tensor([0, 100]))
    was_plantation = votes.ensemble == PLANTATION
    assert set(votes.ensemble.tolist()) == {PLANTATION, FOREST, OTHER, MISSING}
    assert torch.equal(votes.best, torch.where(was_plantation, OTHER, votes.ensemble))
    assert votes.probabilities[PLANTATION, was_plantation].max() < 1e-6
    assert votes.probabilities.sum(dim=0).nansum() == pytest.approx(8999)
    assert votes.symbol[8500] == MISSING
    assert not (votes.symbol == PLANTATION).any()
