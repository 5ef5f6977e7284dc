import itertools

import numpy as np
import pandas as pd
import pytest
import torch

from palmap.core.calendar import Calendar
from palmap.core.legend import Legend
from palmap.core.samples import Samples
from palmap.models.augmentation import Augmentation
from palmap.models.encoders import EncoderSpec
from palmap.models.encoders.dbn import Dbn
from palmap.models.features import Preprocessor
from palmap.models.lightning_modules.rbm import Rbm
from palmap.models.palm import Palm
from palmap.models.series import Series
from palmap.models.settings import ModelSettings, PretrainSettings, TrainerSettings, TrainingConfig
from palmap.models.voting import class_pairs, majority_vote
from palmap.training.fitter import Batches, StageTrainer
from palmap.training.series_store import SeriesStore
from palmap.training.stages.fine_tuning import Examples, fine_tune
from palmap.training.stages.pretraining import pretrain, train_stack

CPU = StageTrainer(torch.device("cpu"))


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def all_states(units):
    return torch.tensor(list(itertools.product((0.0, 1.0), repeat=units)))


@pytest.mark.parametrize("gaussian", [True, False])
@torch.no_grad()
def test_free_energy_and_conditionals_equal_the_sum_over_hidden_states(gaussian):
    rbm, hidden = Rbm(4, 3, gaussian, PretrainSettings()), all_states(3)
    for parameter in rbm.parameters():
        parameter.normal_()
    visible = torch.randn(5, 4) if gaussian else all_states(4)
    own = (
        ((visible - rbm.visible_bias) ** 2).sum(1) / 2 if gaussian else -visible @ rbm.visible_bias
    )
    energy = own[:, None] - visible @ rbm.weight.T @ hidden.T - hidden @ rbm.hidden_bias
    torch.testing.assert_close(rbm.free_energy(visible), -(-energy).logsumexp(dim=1))
    torch.testing.assert_close(rbm(visible), (-energy).softmax(dim=1) @ hidden)
    if not gaussian:
        torch.testing.assert_close(rbm.reconstruct(hidden), (-energy).softmax(dim=0).T @ visible)


def test_contrastive_divergence_raises_the_exact_likelihood():
    modes = torch.tensor([[1.0, 1, 1, 0, 0, 0], [0, 0, 0, 1, 1, 1]])
    rbm = Rbm(6, 4, False, PretrainSettings(learning_rate=0.05))
    CPU.fit("rbm", rbm, 1, Batches(lambda: modes.repeat(32, 1), 150))
    likelihood = -rbm.free_energy(modes) - (-rbm.free_energy(all_states(6))).logsumexp(dim=0)
    assert likelihood.exp().sum() > 0.7  # it starts at 2 in 64


def test_every_member_of_every_classifier_starts_from_the_stacks_features():
    series, settings = (
        Series(torch.randn(50, 3, 2), torch.ones(50, 3).bool()),
        PretrainSettings(epochs=1),
    )
    legend, specs = (
        Legend(tuple("abc"), "a", species=tuple("xy")),
        [EncoderSpec("dbn", {"hidden": [5, 3]})],
    )
    model = Palm(["red", "nir"], Calendar(1, (0, 9, 18)), legend, specs, pairwise=True)
    pretrain(model, series, settings, CPU)
    stack = train_stack(series.values.flatten(1), [5, 3], settings, CPU)
    assert [rbm.gaussian for rbm in stack] == [True, False]
    for network in (model.ensemble.networks[0], model.species.networks[0]):
        expected = network.weights[-1] @ stack[1](stack[0](series.values.flatten(1))).T
        torch.testing.assert_close(network(series), expected)
        torch.testing.assert_close(
            network(series[torch.arange(50).expand(len(expected), -1)]), expected
        )


@pytest.mark.parametrize("classes", [2, 3, 5])
def test_votes_equal_a_plain_count(classes):
    logits = torch.randn(classes * (classes - 1) // 2, 2, 300)
    decision = majority_vote(logits, classes)
    for sample in range(300):
        wins, summed = np.zeros(classes), np.zeros(classes)
        for pair, chances in zip(
            itertools.combinations(range(classes), 2), logits[:, :, sample].softmax(1), strict=True
        ):
            wins[pair[chances.argmax()]] += 1
            summed[list(pair)] += chances.numpy()
        leaders = np.flatnonzero(wins == wins.max())
        assert decision.vote[sample] == (leaders[0] if len(leaders) == 1 else classes)
        assert decision.best[sample] == leaders[summed[leaders].argmax()]
    assert (decision.vote == classes).any() == (classes > 2)


def test_consistent_pairs_give_back_their_probabilities():
    truth = torch.randn(4, 20).softmax(dim=0)
    torch.testing.assert_close(majority_vote(truth.log()[class_pairs(4)], 4).probabilities, truth)


def test_features_are_whitened_across_bands():
    mixing = np.array([[1, 0, 0], [0.8, 0.6, 0], [0.5, 0.5, 0.7]])
    values = (mixing @ np.random.default_rng(0).normal(size=(4, 3, 2000)) * 0.1 + 0.3).astype("f")
    samples = Samples(values, np.arange(4), ("a", "b", "c"), pd.DataFrame(index=range(2000)))
    features = Preprocessor(samples.bands, Calendar(1, (0, 1, 2, 3)))
    features.fit(samples, whiten=True)
    rows = features.series_of(samples).values.flatten(0, 1)
    np.testing.assert_allclose(rows.mean(dim=0), 0, atol=1e-4)
    np.testing.assert_allclose(rows.T.cov(), np.eye(3), atol=0.1)


def test_a_slot_is_valid_if_it_is_the_nearest_to_a_whole_observation():
    values = torch.tensor([[1, 1], [1, torch.nan], [torch.nan, torch.nan], [1, 1]])[:, :, None]
    series = Preprocessor("ab", Calendar(1, (0, 10, 20, 30, 40)))(
        values, torch.tensor([2, 11, 19, 37])
    )
    assert series.valid.tolist() == [[True, False, False, False, True]]


def test_augmentation_moves_dates_within_a_series_and_spares_sparse_calendars():
    values = (
        torch.arange(10.0)[None, :, None]
        + torch.tensor([0.0, 100])
        + 1000 * torch.arange(3)[:, None, None]
    )
    series, rows = Series(values, (torch.arange(10) != 4).repeat(3, 1)), torch.randint(3, (2, 100))

    def augmented(step, noise=0):
        calendar = Calendar(1, tuple(range(0, 10 * step, step)))
        return Augmentation(ModelSettings(noise=noise), calendar, 2, 200)(series, rows)

    changed = augmented(8)
    dates = changed.values[..., 0] % 1000
    assert (changed.values != values[rows]).any() and (dates.diff(dim=2) >= 0).all()
    assert (changed.values.diff(dim=3) == 100).all() and (
        changed.values[..., 0] // 1000 == rows[..., None]
    ).all()
    assert not changed.valid[dates == 4].any() and changed.valid.float().mean() == pytest.approx(
        0.45, abs=0.05
    )
    assert torch.equal(augmented(36).values, values[rows])
    assert (augmented(36, noise=0.4).values - values[rows]).std() == pytest.approx(0.4, abs=0.02)


def tuned(epochs, fitter=CPU):
    """Validation contradicts training between classes 0 and 1, and agrees with it elsewhere."""
    classes, held = torch.arange(300) % 3, torch.arange(300) >= 240
    looks = torch.where(held & (classes < 2), 1 - classes, classes)
    values = torch.tensor([[1.0, 1], [-1, 1], [0, -1]])[looks].T[None].numpy()
    samples = Samples(values, np.arange(1), ("a", "b"), pd.DataFrame(index=range(300)))
    store = SeriesStore(Preprocessor("ab", Calendar(1, (0,))), samples, 2**20)
    torch.manual_seed(0)
    network, recipe = (
        Dbn([0], 2, 3, 2, hidden=[4]),
        TrainingConfig(trainer=TrainerSettings(learning_rate=0.03)),
    )
    fine_tune(
        "test", network, class_pairs(3), Examples(store, classes, held), epochs, recipe, fitter
    )
    return network.weights[0]


def test_each_member_stops_at_its_own_best_epoch():
    assert (tuned(1) == tuned(3)).flatten(1).all(dim=1).tolist() == [True, False, False]


def test_mixed_precision_learns_nearly_the_same():
    full, mixed = tuned(2), tuned(2, StageTrainer(torch.device("cpu"), precision="bf16-mixed"))
    assert 0 < (full - mixed).abs().max() < 0.05


def test_the_filter_moves_only_plantation_votes():
    legend = Legend(("plantation", "forest", "other"), "plantation", "other")
    model = Palm(
        ["red"], Calendar(1, (0, 100)), legend, [EncoderSpec("dbn", {"hidden": [8]})], pairwise=True
    )
    for parameter in model.ensemble.parameters():
        parameter.data.normal_(std=2)
    model.filter.networks[0].biases[-1].data[0, :, 0] = torch.tensor([-20, 20])  # always bare soil
    values = torch.randn(2, 1, 9000) * 3
    values[:, :, 8500] = torch.nan
    votes = model(values, torch.tensor([0, 100]))
    assert set(votes.ensemble.tolist()) == {0, 1, 2, 255}
    assert torch.equal(votes.best, torch.where(votes.ensemble == 0, 2, votes.ensemble))
    assert votes.probabilities[0, votes.ensemble == 0].max() < 1e-6
    assert votes.probabilities.sum(dim=0).nansum() == pytest.approx(8999)
    assert votes.symbol[8500] == 255 and not (votes.symbol == 0).any()
