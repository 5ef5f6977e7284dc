from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from palmap.core.errors import InputError
from palmap.core.limits import MAX_CLASSES
from palmap.kernels.partition import log_partition
from palmap.models.history.decoding import HistoryDecoder
from palmap.models.history.file import read_history_model, write_history_model
from palmap.models.history.model import prior_history_model
from palmap.models.history.phases import Cover


def test_the_evidence_is_the_looks_times_students_density(history_model):
    probabilities = np.tile(np.float32([0.6, 0.1, 0.2, 0.1])[:, None], (3, 1, 1))
    canopy = np.float32([[0.01], [-0.02], [-0.3]])
    observations = history_model.observe(probabilities, canopy)
    evidence = history_model.log_evidence(observations)[..., 0].numpy()

    _, _, looks, trend, spread, level, level_spread = (
        tensor.numpy() for tensor in history_model.parameters
    )
    noise = observations.noise[0].item()
    first = stats.t.pdf(0.01, 7, level, np.hypot(level_spread, noise))
    last = stats.t.pdf(-0.3, 7, trend @ [1, -0.02, 0.01], np.hypot(spread, noise))
    densities = np.array([first, last]) / stats.t.pdf(0, 7)
    expected = np.log(looks @ probabilities[0, :, 0] * densities + 5e-4)
    np.testing.assert_allclose(evidence[[0, 2]], expected, atol=1e-3)


def test_the_likelihood_has_a_gradient_for_the_classifier(history_model, records):
    observations = history_model.observe(*records)

    def likelihood(probabilities):
        evidence = history_model.log_evidence(observations._replace(probabilities=probabilities))
        return log_partition(evidence, history_model.chain)[20]

    probabilities = (observations.probabilities + 0.1).requires_grad_()
    (gradient,) = torch.autograd.grad(likelihood(probabilities), probabilities)
    nudge = torch.zeros_like(probabilities)
    nudge[2, 1, 20] = 0.005
    slope = (likelihood(probabilities + nudge) - likelihood(probabilities - nudge)) / 0.01
    assert gradient[2, 1, 20].item() == pytest.approx(slope.item(), rel=0.01)
    assert gradient.isfinite().all()


@pytest.mark.parametrize(
    "covers",
    [
        [Cover.OPEN] * 3,
        [Cover.FOREST] * 2,
        [Cover.FOREST, Cover.PLANTATION],
        [Cover.OPEN, Cover.PLANTATION],
        [Cover.PLANTATION, Cover.FOREST, *[Cover.OPEN] * (MAX_CLASSES - 2)],
    ],
)
def test_any_legend_keeps_land_that_never_changes(covers):
    model = prior_history_model(covers, [0] * len(covers), None)
    torch.testing.assert_close(
        model.parameters.transition.sum(dim=1), model.parameters.spread * 0 + 1
    )
    probabilities = np.tile(np.eye(len(covers), dtype="float32"), (5, 1, 1))
    decoder = HistoryDecoder(model, probabilities, np.full((5, len(covers)), np.nan))
    assert (decoder.likeliest_histories()[0] == np.arange(len(covers))).all()
    assert decoder.conversion_probability(decoder.class_probabilities()).max() < 0.05


def test_the_file_holds_the_model_and_a_damaged_one_is_named(history_model, records, tmp_path):
    model = replace(history_model, classifier_weight=0.02, closed_canopy=0.7, ordinary_step=0.01)
    path = tmp_path / "history.json"
    write_history_model(path, model)
    restored = read_history_model(path, 4)
    assert (restored.index, restored.closed_canopy) == (model.index, 0.7)
    assert torch.equal(*(one.log_evidence(one.observe(*records)) for one in (model, restored)))
    with pytest.raises(InputError, match=r"history\.json does not describe"):
        read_history_model(path, 3)
    path.write_text(path.read_text().replace('"format_version": 1', '"format_version": 2'))
    with pytest.raises(InputError, match="Upgrade palmap"):
        read_history_model(path, 4)
