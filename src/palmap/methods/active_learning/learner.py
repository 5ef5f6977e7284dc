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
from palmap.kernels.devices import choose_device
from palmap.methods.active_learning.settings import ActiveLearningSettings
from palmap.models.encoders import EncoderSpec
from palmap.models.hmm import prior_hmm
from palmap.models.networks import GrownNetwork
from palmap.models.palm import Palm
from palmap.models.sample_tables import class_indices
from palmap.models.settings import CrfSettings, DistilSettings, HmmSettings, StageSwitch
from palmap.training.data_modules.series import SeriesDataModule
from palmap.training.lightning_trainer import check_lightning_keys
from palmap.training.model_training import train_model
from palmap.training.stage_trainer import StageTrainer
from palmap.training.stages.classifiers import fit_classifiers
from palmap.training.tasks import TrainingTask
from palmap.training.warm_start import warm_start

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Learner:
    """Trains the first model on the source, and each later one from the model before it."""

    settings: ActiveLearningSettings
    trainer: StageTrainer

    @classmethod
    def from_settings(cls, settings: ActiveLearningSettings) -> "Learner":
        """Return a learner on the settings' device, which shows no progress of its own."""
        device = choose_device(settings.device)
        check_lightning_keys(settings.trainer, {})
        return cls(settings, StageTrainer.from_settings(settings, device, shows_progress=False))

    def train_on_source(
        self, samples: Samples, calendar: Calendar, specs: list[EncoderSpec]
    ) -> Palm:
        """Return the model that knows the source alone. It has no species, HMM or CRF to train.

        Args:
            samples: The source's, with a column `class`.
            calendar: The days at which the model looks.
            specs: Its encoders.
        """
        settings = self.settings
        classes = set(samples.column("class"))
        # The plantations may be found only in a target.
        plantation = settings.legend.plantation and find_name(settings.legend.plantation, classes)
        legend_settings = replace(settings.legend, plantation=plantation, sieve=None, bare_soil=[])
        legend = build_legend(classes, legend_settings)
        model = Palm(samples.bands, calendar, legend, specs, settings.model.ensemble == "pairwise")
        if all(isinstance(network, GrownNetwork) for network in model.ensemble.committee()):
            model.fit_normalisation(samples, settings.model.whiten)  # a forest needs no validation
            return self.retrain(model.to(self.trainer.device), samples)
        classifier_only = replace(
            settings,
            species=StageSwitch(enabled=False),
            hmm=HmmSettings(enabled=False),
            crf=CrfSettings(),
            distil=DistilSettings(),
        )
        training_set = TrainingSet.of_labelled(calendar, samples)
        return train_model(training_set, legend_settings, classifier_only, self.trainer).model

    def retrain(self, previous: Palm, samples: Samples) -> Palm:
        """Return a new model that has learnt from `samples`. New classes get the next codes."""
        legend = self._extended_legend(previous.legend, set(samples.column("class")))
        preprocessor = previous.features
        self.trainer.reseed("update", len(samples))
        model = Palm(
            preprocessor.bands,
            preprocessor.calendar,
            legend,
            previous.specs,
            previous.ensemble.pairwise,
        )
        warm_start(model.to(self.trainer.device), previous)
        model.features.checks_scale = preprocessor.checks_scale
        model.ensemble.temperature.copy_(previous.ensemble.temperature)
        model.filter = previous.filter if legend.bare_soil else None
        model.species = previous.species if legend.species else None

        classes = class_indices(samples, "class", legend.classes).long()
        none_held_out = np.zeros(len(samples), dtype=bool)
        tasks = {"ensemble": TrainingTask(samples, classes, none_held_out)}
        training_set = TrainingSet.of_labelled(preprocessor.calendar, samples)
        data = SeriesDataModule.of_tasks(training_set, legend, tasks, self.settings)
        fit_classifiers(model, data, self.settings.round_epochs, self.trainer)
        # The errors and changes of the source say little about the target's.
        hmm = self.settings.hmm
        model.hmm = prior_hmm(len(legend.classes), hmm.stay, hmm.accuracy, model.ensemble.pairwise)
        return model.requires_grad_(False).eval()

    def _extended_legend(self, previous: Legend, present: set[str]) -> Legend:
        """Return the legend of the classes that are present, with the earlier ones first."""
        new = sorted(present - set(previous.classes), key=natural_sort_key)
        classes = (*(name for name in previous.classes if name in present), *new)
        if not 2 <= len(classes) <= MAX_CLASSES:
            raise InputError(
                f"The labels have {len(classes)} classes ({format_list(classes)}), and a model "
                f"takes 2 to {MAX_CLASSES}. Check their spelling."
            )
        if lost := [name for name in previous.classes if name not in present]:
            log.warning("No sample is of %s, which the new model will not know", format_list(lost))
        if previous.plantation not in classes:
            plantation = find_name(self.settings.legend.plantation or "plantation", classes)
            sieved = [name for name in classes if name in (*previous.sieved, plantation)]
            return Legend(classes, plantation, None, tuple(sieved))
        bare_soil = previous.bare_soil if previous.bare_soil in classes else None
        sieved = [name for name in previous.sieved if name in classes]
        return replace(previous, classes=classes, bare_soil=bare_soil, sieved=tuple(sieved))
