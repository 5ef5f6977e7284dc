"""Trains the stages of a model in order."""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from palmap.core.errors import InputError
from palmap.core.maps import MISSING
from palmap.core.samples import Samples
from palmap.data.samples.splits import same_place
from palmap.data.samples.training_set import TrainingSet
from palmap.data.settings import LegendSettings
from palmap.models.calibration import calibration_error, fit_temperature, with_temperature
from palmap.models.classifier import Classifier
from palmap.models.crf import Crf
from palmap.models.encoders import encoder_specs
from palmap.models.encoders.forest import Forest
from palmap.models.hmm import count_emissions, count_transitions, prior_hmm
from palmap.models.lightning_modules.fine_tuning import outputs_of
from palmap.models.palm import Palm, Votes
from palmap.models.sample_tables import arrange_by_year, class_indices
from palmap.models.settings import TrainingConfig
from palmap.training.fitter import StageTrainer
from palmap.training.series_store import SeriesStore
from palmap.training.stages.crf import train_crf
from palmap.training.stages.fine_tuning import Examples, fine_tune
from palmap.training.stages.hmm import tune_hmm
from palmap.training.stages.pretraining import pretrain
from palmap.training.tasks import TrainingTask, plan_tasks
from palmap.training.warm_start import warm_start

log = logging.getLogger(__name__)

# Of the memory budget, series that are held may take a half. Steps that copy them get an eighth.
_HELD, _COPIED = 2, 8


class TrainedModel(NamedTuple):
    """A model, and its votes on the validation split from before it was refitted on them."""

    model: Palm
    validation: Samples
    votes: Votes


def train_model(
    data: TrainingSet,
    settings: LegendSettings,
    recipe: TrainingConfig,
    fitter: StageTrainer,
    saved: Palm | None = None,
) -> TrainedModel:
    """Train from nothing, or from the encoders of a `saved` model."""
    legend, lessons = plan_tasks(data, settings, recipe)
    samples, _, held_out = lessons["ensemble"]
    training, validation = samples.take(~held_out), samples.take(held_out)
    fitter.reseed("start")
    specs = saved.specs if saved else encoder_specs(recipe.model)
    calendar = saved.features.calendar if saved else data.calendar
    model = Palm(samples.bands, calendar, legend, specs, recipe.model.ensemble == "pairwise")
    if recipe.crf.in_use:
        histories = _prepare_crf(model, data, recipe)
    model.to(fitter.device)

    if saved:
        warm_start(model, saved)
    else:
        seen = _pretraining_samples(model, training, data.unlabelled, recipe)
        model.features.fit(seen, recipe.model.whiten)
        if recipe.pretrain.enabled:
            pretrain(model, model.features.series_of(seen), recipe.pretrain, fitter)
    for stage, lesson in lessons.items():
        fit_classifier(model, stage, lesson, recipe.trainer.max_epochs, recipe, fitter)
    model.requires_grad_(False).eval()
    if model.crf is not None and recipe.crf.end_to_end:
        own = histories.take(~same_place(histories, validation))
        train_crf(model, own, recipe, fitter, end_to_end=True)
    for stage in ("ensemble", "filter") if recipe.trainer.calibrate else ():
        if stage in lessons:
            _calibrate(model, stage, lessons[stage], fitter)

    # These stages measure the networks' errors, so they come before the networks see all samples.
    votes = model.classify(validation)
    if recipe.hmm.enabled:
        _train_hmm(TrainedModel(model, validation, votes), data.unlabelled, recipe, fitter)
    if model.crf is not None:
        unseen = histories.take(~same_place(histories, training))
        if len(unseen) or not recipe.crf.end_to_end:
            train_crf(model, unseen, recipe, fitter, end_to_end=False)
    for stage, lesson in lessons.items() if recipe.trainer.refit_epochs else ():
        whole = lesson._replace(held_out=np.zeros_like(lesson.held_out))
        fit_classifier(
            model, stage, whole, recipe.trainer.refit_epochs, recipe, fitter.with_prefix("refit")
        )
    return TrainedModel(model.eval(), validation, votes)


def _prepare_crf(model: Palm, data: TrainingSet, recipe: TrainingConfig) -> Samples:
    """Give the model an untrained CRF, and return its histories. It refuses before any work."""
    model.crf = Crf(len(model.legend.classes), recipe.hmm.stay)
    model.crf.forbid(recipe.crf.forbidden, model.legend.classes)
    if recipe.crf.end_to_end and not list(model.ensemble.parameters()):
        raise InputError(
            "crf.end_to_end needs a network, as a forest has no gradient. Leave it out."
        )
    histories = data.histories()
    if not len(histories):
        raise InputError(
            "The CRF learns from labelled places that are observed in several years, and there "
            "are none. Give series or imagery of several years, or set crf.enabled=false."
        )
    return histories


def _pretraining_samples(
    model: Palm, training: Samples, unlabelled: Samples, recipe: TrainingConfig
) -> Samples:
    drawn = unlabelled.subsample(recipe.pretrain.unlabelled, recipe.seed)
    seen = Samples.join([training, drawn.take(drawn.observed())])
    return seen.subsample(_room(model, recipe), recipe.seed)


def _room(model: Palm, recipe: TrainingConfig) -> int:
    """Return how many samples a step may take that needs them all in memory."""
    return max(1000, recipe.memory_bytes // _COPIED // model.features.sample_bytes)


def fit_classifier(
    model: Palm,
    stage: str,
    lesson: TrainingTask,
    epochs: int,
    recipe: TrainingConfig,
    fitter: StageTrainer,
) -> None:
    """Train each network of one classifier's committee."""
    classifier = model.classifiers()[stage]
    store = SeriesStore(model.features, lesson.samples, recipe.memory_bytes // _HELD)
    if store.streams:
        log.info("The samples of %s exceed half of `memory`, and stream from disk", stage)
    examples = Examples(store, lesson.classes, torch.tensor(lesson.held_out))
    members = recipe.model.members()
    if [member.encoder for member in members] != [spec.encoder for spec in model.specs]:
        members = [recipe.model] * len(model.specs)  # a saved model brought other encoders
    for number, network in enumerate(classifier.committee()):
        name = f"{stage}/{number + 1}_{model.specs[number].encoder}" if model.specs[1:] else stage
        if isinstance(network, Forest):
            _grow(network, classifier, examples, _room(model, recipe), recipe, fitter.reseed(name))
        else:
            own = replace(recipe, model=members[number])
            fine_tune(name, network, classifier.tasks, examples, epochs, own, fitter)


def _grow(
    forest: Forest,
    classifier: Classifier,
    examples: Examples,
    room: int,
    recipe: TrainingConfig,
    seed: int,
) -> None:
    rows = torch.nonzero(~examples.held_out)[:, 0]
    if len(rows) > room:
        log.warning("A forest cannot stream, and learns from %d of %d samples", room, len(rows))
        rows = rows[torch.randperm(len(rows))]
        classes = examples.classes[rows]
        # Each class is thinned alike, and keeps at least one sample.
        parts = (rows[classes == k] for k in range(classifier.classes))
        rows = torch.cat([part[: 1 + len(part) * room // len(rows)] for part in parts])
    targets = outputs_of(classifier.tasks, classifier.classes)[:, examples.classes[rows]]
    forest.grow(examples.store[rows], targets, recipe.model.balance, seed)


@torch.no_grad()
def _calibrate(model: Palm, stage: str, lesson: TrainingTask, fitter: StageTrainer) -> None:
    held, classifier = lesson.samples.take(lesson.held_out), model.classifiers()[stage]
    if not len(held):
        return
    rows, classes = np.arange(len(held)), lesson.classes[torch.tensor(lesson.held_out)]
    decisions = [classifier(model.features.series_of(held, rows[run])) for run in held.chunks()]
    _, best, before = (torch.cat(part, dim=-1).cpu() for part in zip(*decisions, strict=True))
    temperature = fit_temperature(before, classes)
    classifier.temperature.fill_(temperature)
    figures = {"temperature": temperature}
    for name, chances in (("before", before), ("after", with_temperature(before, temperature))):
        confidence, right = chances[best, rows].numpy(), (best == classes).numpy()
        figures[f"error_{name}"] = calibration_error(confidence, right)
    fitter.record(f"calibration/{stage}", figures)


def _train_hmm(
    trained: TrainedModel, pool: Samples, recipe: TrainingConfig, fitter: StageTrainer
) -> None:
    """Give the model an HMM, and tune it if the unlabelled `pool` follows pixels through the years.

    It starts from the interpolated label maps. Without maps, transitions start from the stated
    prior, and emissions from the votes on the validation samples.
    """
    model, validation, votes = trained
    settings, names = recipe.hmm, model.legend.classes
    hmm = prior_hmm(len(names), settings.stay, settings.accuracy, model.ensemble.pairwise)
    symbols = arrange_by_year(pool, model.classify(pool).symbol)
    mapped = arrange_by_year(pool, class_indices(pool, "class", names))
    if (mapped != MISSING).any():
        hmm = count_emissions(mapped, symbols, count_transitions(mapped, hmm))
    else:
        hmm = count_emissions(class_indices(validation, "class", names), votes.symbol, hmm)
    tuned = None
    if settings.fit is not False:
        tuned = tune_hmm(hmm, symbols.numpy(), settings, fitter)
    model.hmm, model.hmm_tuned = tuned or hmm, tuned is not None
