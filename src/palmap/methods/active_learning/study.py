"""Plays active learning through on regions whose labels are all known (section 3.3.2)."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from math import ceil
from typing import Any

import numpy as np
import pandas as pd

from palmap.core.calendar import Calendar
from palmap.core.errors import InputError
from palmap.core.legend import name_key
from palmap.core.progress import progress
from palmap.core.samples import Samples
from palmap.methods.active_learning.curves import StudyRecords
from palmap.methods.active_learning.grid_search import search_grid
from palmap.methods.active_learning.learner import Learner
from palmap.methods.active_learning.regions import RegionSplit, split_region
from palmap.methods.active_learning.settings import ActiveLearningSettings
from palmap.methods.active_learning.strategies import (
    choose_batch,
    predicted_classes,
    uncertainty,
    uncertainty_measure,
)
from palmap.methods.active_learning.weighting import weighted_samples
from palmap.models.encoders import EncoderSpec, encoder_specs
from palmap.models.encoders.forest import forest_inputs
from palmap.models.palm import Palm
from palmap.models.preprocessor import Preprocessor

log = logging.getLogger(__name__)


def check_settings(settings: ActiveLearningSettings) -> None:
    """Refuse what the settings' own checks cannot see. A sweep calls this before its first job."""
    encoder_specs(settings.model)
    if settings.objective == "plantation_f1":
        raise InputError("`palmap adapt` takes objective=macro_f1 or objective=overall_accuracy.")


@dataclass
class Study:
    """Learning curves for each strategy and repeat, along a cascade of regions.

    Every strategy of a repeat starts from the same split and the same model. A stage of the
    cascade adapts the model of the stage before to the next target.

    Attributes:
        regions: The source and then each target, by name. All are selections of one array.
        calendar: The source's, onto which all series are interpolated.
        records: What `run` has measured.
    """

    regions: dict[str, Samples]
    calendar: Calendar
    settings: ActiveLearningSettings
    learner: Learner
    records: StudyRecords = field(default_factory=StudyRecords)

    def run(self) -> Palm:
        """Fill `records`, and return the last model of the first strategy and repeat."""
        settings = self.settings
        splits_by_repeat = [self._split_regions(repeat) for repeat in range(settings.repeats)]
        pool_sizes = [len(target.pool) for _, *targets in splits_by_repeat for target in targets]
        if min(pool_sizes) < settings.budget:
            log.warning(
                "A pool has only %d samples, so it is exhausted before budget=%d",
                min(pool_sizes),
                settings.budget,
            )
        rounds = sum(ceil(min(size, settings.budget) / settings.batch) for size in pool_sizes)
        first_model = None
        with progress("Adapting", rounds * len(settings.strategies)) as advance:
            for repeat, splits in enumerate(splits_by_repeat):
                trainer = self.learner.trainer.with_prefix(f"repeat_{repeat}")
                learner = replace(self.learner, trainer=trainer)
                source = splits[0].pool
                specs = self._encoder_specs(source, repeat)
                source_model = learner.train_on_source(source, self.calendar, specs)
                for strategy in settings.strategies:
                    model = self._run_cascade(
                        learner, source_model, splits, strategy, repeat, advance
                    )
                    first_model = first_model or model
        assert first_model is not None
        return first_model

    def _split_regions(self, repeat: int) -> list[RegionSplit]:
        """Split each region. The `mixed` classes are tested on, but never learnt from."""
        holdout = self.settings.holdout
        mixed_classes = set(map(name_key, self.settings.mixed))
        seed = self.learner.trainer.reseed("split", repeat)
        splits: list[RegionSplit] = []
        for name, samples in self.regions.items():
            test_share = holdout.target if splits else holdout.source
            pool, test = split_region(
                samples, test_share, holdout.by == "block", self.settings.balanced, seed
            )
            pool = pool.take(~pool.info["class"].map(name_key).isin(mixed_classes).to_numpy())
            if not (len(pool) and len(test)):
                raise InputError(
                    f"{name} has {samples.info['group'].nunique()} polygons or places, which are "
                    "too few to learn from some and test on others. Label more."
                )
            splits.append(RegionSplit(pool, test))
        return splits

    def _encoder_specs(self, source: Samples, repeat: int) -> list[EncoderSpec]:
        """Return the model's encoders, with the forest's options searched for if that is asked."""
        model = self.settings.model
        if self.settings.grid_search:
            if model.encoder != "forest" or model.committee:
                raise InputError("grid_search=true is for model=random_forest. Set that too.")
            preprocessor = Preprocessor(source.bands, self.calendar)
            preprocessor.fit(source, model.whiten)
            seed = self.learner.trainer.reseed("search", repeat)
            inputs = forest_inputs(preprocessor.prepare_series(source))
            options = search_grid(inputs, source.column("class"), source.column("group"), seed)
            log.info("The best forest of repeat %d has %s", repeat, options)
            model = replace(model, options=model.options | options)
        return encoder_specs(model)

    def _run_cascade(
        self,
        learner: Learner,
        model: Palm,
        splits: Sequence[RegionSplit],
        strategy: str,
        repeat: int,
        advance: Callable[[], None],
    ) -> Palm:
        """Adapt the source's model to each target in turn, and return the last model."""
        source = splits[0].pool
        earlier_labels: list[Samples] = []
        for stage, (pool, _) in enumerate(splits[1:], 1):
            rng = np.random.default_rng(learner.trainer.reseed("choice", stage))
            curve_keys = {"strategy": strategy, "repeat": repeat, "stage": stage}
            test_sets = [split.test for split in splits[: stage + 1]]
            inputs = model.features.prepare_series(pool).values.flatten(1).cpu().numpy()
            labelled = np.arange(0)  # positions in the pool
            objectives = []
            while True:
                objectives.append(self._score(model, test_sets, pool.take(labelled), curve_keys))
                unlabelled = np.setdiff1d(np.arange(len(pool)), labelled)
                if reason := self._reason_to_stop(len(labelled), len(unlabelled), objectives):
                    break
                probabilities = model.classify(pool.take(unlabelled)).probabilities.numpy()
                scores = uncertainty(probabilities, uncertainty_measure(strategy))
                count = min(self.settings.batch, self.settings.budget - len(labelled))
                picks = choose_batch(strategy, scores, inputs[unlabelled].__getitem__, count, rng)
                batch = unlabelled[picks]
                labelled = np.r_[labelled, batch]
                for row in pool.take(batch).info[["sample_id", "year", "class"]].to_dict("records"):
                    self.records.chosen.append(curve_keys | {"labels_added": len(labelled)} | row)
                labels = Samples.join([*earlier_labels, pool.take(labelled)])
                training_samples = weighted_samples(strategy, model.features, source, labels)
                model = learner.retrain(model, training_samples)
                advance()
            earlier_labels.append(pool.take(labelled))
            self.records.stops.append(
                curve_keys | {"labels_added": len(labelled), "reason": reason}
            )
        return model

    def _reason_to_stop(
        self, labelled_count: int, unlabelled_count: int, objectives: list[float]
    ) -> str | None:
        if labelled_count >= self.settings.budget:
            return "budget"
        if not unlabelled_count:
            return "exhausted"
        plateau = self.settings.plateau
        if plateau.rounds and len(objectives) > plateau.rounds:
            best_before = max(objectives[: -plateau.rounds])
            if max(objectives[-plateau.rounds :]) < best_before + plateau.gain:
                return "plateau"
        return None

    def _score(
        self, model: Palm, test_sets: Sequence[Samples], labels: Samples, curve_keys: dict[str, Any]
    ) -> float:
        """Record the metrics on each region so far, and return the objective on the last."""
        label_counts = labels.info["class"].value_counts()
        for number, (region, test) in enumerate(zip(self.regions, test_sets, strict=False), 1):
            is_target = number == len(test_sets)
            keys = curve_keys | {
                "labels_added": len(labels),
                "domain": "target" if is_target else "source",
                "region": region,
            }
            true = test.column("class")
            predicted = predicted_classes(model, test)
            f1 = _f1_by_class(true, predicted)
            metrics = {"overall_accuracy": float((true == predicted).mean()), "macro_f1": f1.mean()}
            self.records.curve.append(keys | metrics)
            spent = label_counts if is_target else label_counts[:0]
            self.records.classes += [
                keys | {"class": name, "f1": f1.get(name), "labels_spent": spent.get(name, 0)}
                for name in f1.index.union(spent.index)
            ]
        return float(metrics[self.settings.objective])


def _f1_by_class(true: np.ndarray, predicted: np.ndarray) -> pd.Series:
    """Return the F1 of each class that is true or predicted anywhere."""
    true_plus_predicted = pd.Series(np.r_[true, predicted]).value_counts().sort_index()
    hits = pd.Series(true[true == predicted]).value_counts()
    return 2 * hits.reindex(true_plus_predicted.index, fill_value=0) / true_plus_predicted
