"""Trains a PALM model, one stage after another. docs/method.md explains each."""

from typing import NamedTuple

from palmap.core.legend import Legend
from palmap.core.samples import Samples
from palmap.data.samples.training_set import TrainingSet
from palmap.data.settings import LegendSettings
from palmap.models.encoders import encoder_specs
from palmap.models.history.covers import require_forest_classes
from palmap.models.palm import Palm, Votes
from palmap.models.settings import TrainingConfig
from palmap.training.stage_trainer import StageTrainer
from palmap.training.stages.calibration import calibrate_classifiers
from palmap.training.stages.classifiers import fit_classifiers, refit_classifiers
from palmap.training.stages.crf import add_crf, train_crf, train_crf_end_to_end
from palmap.training.stages.history import train_history
from palmap.training.stages.hmm import train_hmm
from palmap.training.stages.pretraining import draw_pretraining_samples, pretrain
from palmap.training.tasks import plan_tasks
from palmap.training.warm_start import warm_start


class TrainedModel(NamedTuple):
    """A trained model, with its predictions on the samples that were held out from it.

    Attributes:
        model: In evaluation mode.
        validation: The ensemble's validation split.
        votes: The model's votes on that split, from before any refitting on it.
    """

    model: Palm
    validation: Samples
    votes: Votes


def train_model(
    training_set: TrainingSet,
    legend_settings: LegendSettings,
    settings: TrainingConfig,
    trainer: StageTrainer,
    checkpoint: Palm | None = None,
) -> TrainedModel:
    """Train every stage that the settings enable (PALM, sections 3.1.1 to 3.1.6).

    Args:
        training_set: The labelled and unlabelled pixel-years.
        legend_settings: Say which classes are plantation and bare soil.
        settings: Those of the model and of each stage.
        trainer: Runs the stages, and gathers their curves.
        checkpoint: A saved model whose normalisation and encoders take the place of pretraining.
    """
    legend, tasks = plan_tasks(training_set, legend_settings, settings)
    training = tasks["ensemble"].training_samples()
    validation = tasks["ensemble"].validation_samples()
    require_forest_classes(settings.history.forest or (), legend)

    trainer.reseed("start")
    model = _build_model(training_set, legend, settings, checkpoint)
    histories = add_crf(model, training_set, settings) if settings.crf.in_use else None
    model.to(trainer.device)

    if checkpoint is None:
        _normalise_and_pretrain(model, training, training_set.unlabelled, settings, trainer)
    else:
        warm_start(model, checkpoint)
    fit_classifiers(model, tasks, settings, trainer)  # the ensemble, the filter and the species
    if histories is not None and settings.crf.end_to_end:
        train_crf_end_to_end(model, histories, validation, settings, trainer)
    if settings.trainer.calibrate:
        calibrate_classifiers(model, tasks, trainer)

    # These stages measure the networks' errors, so they come before the networks see all samples.
    votes = model.classify(validation)
    if settings.hmm.enabled:
        train_hmm(model, training_set.unlabelled, validation, votes, settings.hmm, trainer)
    if settings.hmm.enabled and settings.history.enabled:
        train_history(model, training_set, settings.history, trainer)
    if histories is not None:
        train_crf(model, histories, training, settings, trainer)

    if settings.trainer.refit_epochs:
        refit_classifiers(model, tasks, settings, trainer)
    return TrainedModel(model.eval(), validation, votes)


def _build_model(
    training_set: TrainingSet, legend: Legend, settings: TrainingConfig, checkpoint: Palm | None
) -> Palm:
    """Return an untrained model, with the encoders and the calendar of the checkpoint if any."""
    if checkpoint is None:
        specs = tuple(encoder_specs(settings.model))
        calendar = training_set.calendar
    else:
        specs = checkpoint.specs
        calendar = checkpoint.features.calendar
    pairwise = settings.model.ensemble == "pairwise"
    return Palm(training_set.labelled.bands, calendar, legend, specs, pairwise)


def _normalise_and_pretrain(
    model: Palm,
    training: Samples,
    unlabelled: Samples,
    settings: TrainingConfig,
    trainer: StageTrainer,
) -> None:
    """Run the stages that need no labels, both on the same draw of pixel-years."""
    samples = draw_pretraining_samples(model.features, training, unlabelled, settings)
    model.features.fit(samples, settings.model.whiten)
    if settings.pretrain.enabled:
        pretrain(model, model.features.prepare_series(samples), settings.pretrain, trainer)
