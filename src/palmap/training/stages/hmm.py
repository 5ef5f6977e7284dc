"""Starts an HMM from the labels, and tunes it on votes without them (PALM, section 3.1.5)."""

import numpy as np
import torch

from palmap.core.maps import MISSING
from palmap.models.hmm import Hmm, prior_hmm
from palmap.models.hmm_estimation import count_emissions, count_transitions, distinct_sequences
from palmap.models.lightning_modules.hmm_tuning import BaumWelch, GradientAscent
from palmap.models.palm import Palm, Votes
from palmap.models.sample_tables import arrange_by_year, class_indices
from palmap.models.settings import HmmSettings
from palmap.training.data_modules.batches import Batches
from palmap.training.data_modules.series import SeriesDataModule
from palmap.training.stage_trainer import StageTrainer

_DEFAULT_ANCHOR = 3.0  # for emissions that were measured against labels
_MIN_OBSERVED_YEARS = 3  # with fewer, a change cannot be told from an error
_GRADIENT_EPOCH_STEPS = 5


def train_hmm(
    model: Palm, data: SeriesDataModule, validation_votes: Votes, trainer: StageTrainer
) -> None:
    """Give the model an HMM, and tune it if the unlabelled samples span enough years.

    It starts from the interpolated label maps. Without maps, transitions start from the stated
    prior, and emissions from the votes on the validation samples.

    Args:
        model: Its classifiers are trained. It gets `hmm` and `hmm_tuned`.
        data: Has random pixels in all years, with the class of any label maps, and the `hmm` keys.
        validation_votes: The model's votes on the samples that the ensemble did not train on.
        trainer: Runs the tuning.
    """
    settings = data.settings.hmm
    unlabelled = data.training_set.unlabelled
    class_names = model.legend.classes
    hmm = prior_hmm(len(class_names), settings.stay, settings.accuracy, model.ensemble.pairwise)
    symbols = arrange_by_year(unlabelled, data.classify(model, unlabelled).symbol)
    mapped_classes = arrange_by_year(unlabelled, class_indices(unlabelled, "class", class_names))
    if (mapped_classes != MISSING).any():
        hmm = count_transitions(mapped_classes, hmm)
        hmm = count_emissions(mapped_classes, symbols, hmm)
    else:
        labels = class_indices(data.tasks["ensemble"].validation_samples(), "class", class_names)
        hmm = count_emissions(labels, validation_votes.symbol, hmm)

    tuned = None if settings.fit is False else tune_hmm(hmm, symbols.numpy(), settings, trainer)
    model.hmm = tuned or hmm
    model.hmm_tuned = tuned is not None


def tune_hmm(
    prior: Hmm,
    symbols: np.ndarray,
    settings: HmmSettings,
    trainer: StageTrainer | None = None,
    measured: bool = True,
) -> Hmm | None:
    """Fit an HMM to sequences of votes, by Baum-Welch or by gradient ascent.

    Args:
        prior: The HMM to start from.
        symbols: (year, pixel) uint8 votes; MISSING where unobserved.
        settings: Give the method, the iterations and the anchor.
        trainer: Runs the stage; by default on the CPU.
        measured: Whether the prior's emissions come from labels. Only then are they anchored by
            default.

    Returns:
        The tuned HMM, or None if no pixel has three observed years.
    """
    if not ((symbols != MISSING).sum(axis=0) >= _MIN_OBSERVED_YEARS).any():
        return None
    trainer = trainer or StageTrainer(torch.device("cpu"))
    prior = prior.to(trainer.device)
    anchor = settings.anchor
    if anchor is None:
        anchor = _DEFAULT_ANCHOR if measured else 0.0

    module: BaumWelch | GradientAscent
    if settings.method == "gradient":
        module = GradientAscent(prior, anchor)
        epoch_steps = _GRADIENT_EPOCH_STEPS
    else:
        module = BaumWelch(prior, anchor)
        epoch_steps = 1
    sequences = distinct_sequences(symbols)
    batches = Batches(lambda: sequences, epoch_steps)
    trainer.single_process().fit("hmm", module, settings.iterations, batches)
    return Hmm(*(matrix.detach() for matrix in module.hmm))
