"""Trains a model again as labels come in: forests anew, and networks from where they stood."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from palmap.core.calendar import Calendar
from palmap.core.errors import InputError, format_list
from palmap.core.legend import Legend
from palmap.core.limits import MAX_CLASSES
from palmap.core.samples import Samples
from palmap.data.labels.legends import build_legend, find_name, natural_sort_key
from palmap.data.samples.training_set import TrainingSet
from palmap.data.settings import LegendSettings
from palmap.models.encoders import EncoderSpec
from palmap.models.encoders.forest import Forest
from palmap.models.hmm import prior_hmm
from palmap.models.palm import Palm
from palmap.models.sample_tables import class_indices
from palmap.models.settings import CrfSettings, HmmSettings, StageSwitch, TrainingConfig
from palmap.training.fitter import StageTrainer
from palmap.training.model_training import fit_classifier, train_model
from palmap.training.tasks import TrainingTask
from palmap.training.warm_start import warm_start

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Learner:
    """`epochs` are a network's, each time that labels are added."""

    recipe: TrainingConfig
    legend: LegendSettings
    epochs: int
    fitter: StageTrainer

    def first(self, samples: Samples, calendar: Calendar, specs: list[EncoderSpec]) -> Palm:
        """Train on the source alone."""
        recipe, present = self.recipe, set(samples.column("class"))
        # The plantations may be found only in a target.
        plantation = self.legend.plantation and find_name(self.legend.plantation, present)
        marks = replace(self.legend, plantation=plantation, sieve=None, bare_soil=[])
        pairwise = recipe.model.ensemble == "pairwise"
        model = Palm(samples.bands, calendar, build_legend(present, marks), specs, pairwise)
        if all(isinstance(network, Forest) for network in model.ensemble.committee()):
            model.features.fit(samples, recipe.model.whiten)  # a forest needs no validation
            return self.update(model.to(self.fitter.device), samples)
        none, off = samples.take(np.arange(0)), StageSwitch(enabled=False)
        plain = replace(recipe, species=off, hmm=HmmSettings(enabled=False), crf=CrfSettings())
        data = TrainingSet(calendar, samples, none, none, none, none)
        return train_model(data, marks, plain, self.fitter).model

    def update(self, before: Palm, samples: Samples) -> Palm:
        """Return a new model that has learnt from `samples`. New classes get the next codes."""
        legend, features = (
            self._legend(before.legend, set(samples.column("class"))),
            before.features,
        )
        self.fitter.reseed("update", len(samples))
        model = Palm(
            features.bands, features.calendar, legend, before.specs, before.ensemble.pairwise
        )
        warm_start(model.to(self.fitter.device), before)
        model.features.checks_scale = features.checks_scale
        model.ensemble.temperature.copy_(before.ensemble.temperature)
        model.filter = before.filter if legend.bare_soil else None
        model.species = before.species if legend.species else None
        classes = class_indices(samples, "class", legend.classes).long()
        lesson = TrainingTask(samples, classes, np.zeros(len(samples), dtype=bool))
        fit_classifier(model, "ensemble", lesson, self.epochs, self.recipe, self.fitter)
        # The errors and changes of the source say little about the target's.
        hmm = self.recipe.hmm
        model.hmm = prior_hmm(len(legend.classes), hmm.stay, hmm.accuracy, model.ensemble.pairwise)
        return model.requires_grad_(False).eval()

    def _legend(self, before: Legend, present: set[str]) -> Legend:
        new = sorted(present - set(before.classes), key=natural_sort_key)
        classes = (*(name for name in before.classes if name in present), *new)
        if not 2 <= len(classes) <= MAX_CLASSES:
            raise InputError(
                f"The labels have {len(classes)} classes ({format_list(classes)}), and a model takes 2 "
                f"to {MAX_CLASSES}. Check their spelling."
            )
        if lost := [name for name in before.classes if name not in present]:
            log.warning("No sample is of %s, which the new model will not know", format_list(lost))
        if before.plantation not in classes:
            plantation = find_name(self.legend.plantation or "plantation", classes)
            sieved = [name for name in classes if name in (*before.sieved, plantation)]
            return Legend(classes, plantation, None, tuple(sieved))
        bare_soil = before.bare_soil if before.bare_soil in classes else None
        sieved = [name for name in before.sieved if name in classes]
        return replace(before, classes=classes, bare_soil=bare_soil, sieved=tuple(sieved))
