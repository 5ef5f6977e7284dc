import numpy as np
import pytest
import torch
from sklearn.ensemble import ExtraTreesClassifier, RandomForestClassifier

from palmap.models.encoders import EncoderSpec, ltae
from palmap.models.encoders.forest import forest_inputs
from palmap.models.lightning_modules.masked_dates import MaskedDates, hide_dates
from palmap.models.series import Series
from palmap.models.settings import PretrainSettings
from palmap.training.fitter import Batches, StageTrainer

DAYS = tuple(range(0, 365, 30))


@pytest.fixture
def series():
    """Waves of random phase, with a third of the dates lost."""
    torch.manual_seed(0)
    angles = torch.tensor(DAYS) / 58 + 6.3 * torch.rand(300, 1)
    return Series(torch.stack([angles.sin(), angles.cos()], dim=2), torch.rand(angles.shape) > 0.3)


@torch.no_grad()
def test_attention_ignores_invalid_dates_and_follows_days_not_positions(series):
    encoder = ltae.Encoder(DAYS, 2).eval()
    result = encoder(series.values, series.valid)
    clouded = torch.where(series.valid[:, :, None], series.values, 9.0)
    torch.testing.assert_close(encoder(clouded, series.valid), result)
    assert encoder(series.values, torch.zeros_like(series.valid)).isfinite().all()

    backwards = ltae.Encoder(DAYS[::-1], 2).eval()
    backwards.load_state_dict(encoder.state_dict())
    torch.testing.assert_close(backwards(series.values.flip(1), series.valid.flip(1)), result)
    assert not torch.allclose(backwards(series.values, series.valid), result, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "peer"), [("forest", RandomForestClassifier), ("extra_trees", ExtraTreesClassifier)]
)
def test_a_forest_from_its_arrays_equals_scikit_learn(series, name, peer):
    grown, loaded = (EncoderSpec(name, {"trees": 7}).build(DAYS, 2, 2, 3) for _ in range(2))
    targets = torch.randint(-1, 3, (2, 200))
    grown.grow(series[:200], targets, balance=0, seed=5)
    loaded.load_state_dict(grown.state_dict())
    inputs = forest_inputs(series)
    for logits, own in zip(loaded(series), targets.numpy(), strict=True):
        forest = peer(7, random_state=5).fit(inputs[:200][own >= 0], own[own >= 0])
        np.testing.assert_allclose(
            (logits.exp().T - 0.5) / 7, forest.predict_proba(inputs), atol=1e-6
        )


@pytest.mark.parametrize(("column", "value"), [(0, 10**6), (1, 0), (2, 10**6)])
def test_nodes_that_form_no_trees_are_refused(series, column, value):
    forest = EncoderSpec("forest", {"trees": 2}).build(DAYS, 2, 1, 2)
    forest.grow(series, torch.randint(2, (1, 300)), balance=0, seed=0)
    forest.nodes[0, column] = value
    with pytest.raises(ValueError, match="do not form trees"):
        forest.load_state_dict(forest.state_dict())


def test_nothing_of_a_hidden_date_shows(series):
    days = torch.arange(len(DAYS)).float().expand(300, -1)
    masked = hide_dates(Series(days[:, :, None], series.valid), 0.3)
    assert masked.valid.gather(1, masked.values[:, :, 0].long()).all()
    assert not (masked.valid & ~series.valid).any()
    assert masked.valid.sum() / series.valid.sum() == pytest.approx(0.7, abs=0.04)


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
@pytest.mark.parametrize("name", ["tempcnn", "ltae"])
def test_pretraining_learns_to_fill_hidden_dates(series, name, precision):
    network = EncoderSpec(name, {"hidden": [16, 16], "dropout": 0}).build(DAYS, 2, 1, 2)
    module = MaskedDates(
        network.encoders[0], 16, 2 * len(DAYS), PretrainSettings(learning_rate=0.02)
    )
    fitter = StageTrainer(torch.device("cpu"), precision=precision)
    fitter.fit("masked", module, 4, Batches(lambda: series[:64], 20))
    # Guessing the mean would give 0.25.
    assert fitter.curves[-1]["masked/reconstruction_error"] < 0.05
