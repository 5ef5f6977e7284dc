"""Plays active learning through on regions whose labels are all known."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from palmap.core.calendar import Calendar
from palmap.core.errors import InputError
from palmap.core.legend import name_key
from palmap.core.progress import progress
from palmap.core.samples import Samples
from palmap.methods.active_learning.grid_search import search_grid
from palmap.methods.active_learning.learner import Learner
from palmap.methods.active_learning.regions import split
from palmap.methods.active_learning.settings import ActiveLearningSettings
from palmap.methods.active_learning.strategies import choose, measure_of, uncertainty
from palmap.methods.active_learning.weighting import weighted
from palmap.models.encoders import EncoderSpec, encoder_specs
from palmap.models.encoders.forest import forest_inputs
from palmap.models.features import Preprocessor
from palmap.models.palm import Palm

log = logging.getLogger(__name__)


@dataclass
class Study:
    """Every strategy of a repeat starts from the same split and the same model.

    Attributes:
        regions: The source and then each target, by name, all selections of one source.
        objective: The figure that a plateau is judged by.
        curve, classes, chosen: The rows of the three tables.
        stops: Why each strategy, repeat and stage ended.
        model: The last one of the first strategy and repeat.
    """

    regions: dict[str, Samples]
    calendar: Calendar
    settings: ActiveLearningSettings
    learner: Learner
    objective: str
    curve: list[dict[str, Any]] = field(default_factory=list)
    classes: list[dict[str, Any]] = field(default_factory=list)
    chosen: list[dict[str, Any]] = field(default_factory=list)
    stops: list[dict[str, Any]] = field(default_factory=list)
    model: Palm | None = None

    def run(self) -> None:
        settings, repeats = self.settings, range(self.settings.repeats)
        splits = [self._split(repeat) for repeat in repeats]
        pools = [len(pool) for parts in splits for pool, _ in parts[1:]]
        if min(pools) < settings.budget:
            log.warning(
                "A pool has only %d samples, so it is exhausted before budget=%d",
                min(pools),
                settings.budget,
            )
        rounds = sum(-(-min(pool, settings.budget) // settings.batch) for pool in pools)
        with progress("Adapting", rounds * len(settings.strategies)) as advance:
            for repeat, parts in enumerate(splits):
                fitter = self.learner.fitter.with_prefix(f"repeat_{repeat}")
                learner, (source, _) = replace(self.learner, fitter=fitter), parts[0]
                start = learner.first(source, self.calendar, self._specs(source, repeat))
                for strategy in settings.strategies:
                    model = self._cascade(learner, start, parts, strategy, repeat, advance)
                    self.model = self.model or model

    def _split(self, repeat: int) -> list[tuple[Samples, Samples]]:
        holdout, mixed = self.settings.holdout, set(map(name_key, self.settings.mixed))
        seed, parts = self.learner.fitter.reseed("split", repeat), list[tuple[Samples, Samples]]()
        for name, samples in self.regions.items():
            share = holdout.target if parts else holdout.source
            pool, test = split(samples, share, holdout.by == "block", self.settings.balanced, seed)
            pool = pool.take(~pool.info["class"].map(name_key).isin(mixed).to_numpy())
            if not (len(pool) and len(test)):
                raise InputError(
                    f"{name} has {samples.info['group'].nunique()} polygons or places, which are "
                    "too few to learn from some and test on others. Label more."
                )
            parts.append((pool, test))
        return parts

    def _specs(self, source: Samples, repeat: int) -> list[EncoderSpec]:
        model = self.learner.recipe.model
        if self.settings.grid_search:
            if model.encoder != "forest" or model.committee:
                raise InputError("grid_search=true is for model=random_forest. Set that too.")
            (features := Preprocessor(source.bands, self.calendar)).fit(source, model.whiten)
            columns = source.column("class"), source.column("group")
            seed = self.learner.fitter.reseed("search", repeat)
            best = search_grid(forest_inputs(features.series_of(source)), *columns, seed)
            log.info("The best forest of repeat %d has %s", repeat, best)
            model = replace(model, options=model.options | best)
        return encoder_specs(model)

    def _cascade(
        self,
        learner: Learner,
        model: Palm,
        parts: Sequence[tuple[Samples, Samples]],
        strategy: str,
        repeat: int,
        advance: Callable[[], None],
    ) -> Palm:
        settings, (source, _), earlier = self.settings, parts[0], list[Samples]()
        for stage, (pool, _) in enumerate(parts[1:], 1):
            rng = np.random.default_rng(learner.fitter.reseed("choice", stage))
            about = {"strategy": strategy, "repeat": repeat, "stage": stage}
            inputs = model.features.series_of(pool).values.flatten(1).cpu().numpy()
            taken, figures = np.arange(0), list[float]()
            while True:
                tests = [test for _, test in parts[: stage + 1]]
                figures.append(self._score(model, tests, pool.take(taken), about))
                left = np.setdiff1d(np.arange(len(pool)), taken)
                if reason := self._reason_to_stop(len(taken), len(left), figures):
                    break
                probabilities = model.classify(pool.take(left)).probabilities.numpy()
                scores = uncertainty(probabilities, measure_of(strategy))
                count = min(settings.batch, settings.budget - len(taken))
                new = left[choose(strategy, scores, inputs[left].__getitem__, count, rng)]
                taken = np.r_[taken, new]
                rows = pool.take(new).info[["sample_id", "year", "class"]].to_dict("records")
                self.chosen += [about | {"labels_added": len(taken)} | row for row in rows]
                labels = Samples.join([*earlier, pool.take(taken)])
                model = learner.update(model, weighted(strategy, model.features, source, labels))
                advance()
            earlier.append(pool.take(taken))
            self.stops.append(about | {"labels_added": len(taken), "reason": reason})
        return model

    def _reason_to_stop(self, taken: int, left: int, figures: list[float]) -> str | None:
        rounds, gain = self.settings.plateau.rounds, self.settings.plateau.gain
        if taken >= self.settings.budget or not left:
            return "budget" if taken >= self.settings.budget else "exhausted"
        flat = (
            rounds and figures[:-rounds] and max(figures[-rounds:]) < max(figures[:-rounds]) + gain
        )
        return "plateau" if flat else None

    def _score(
        self, model: Palm, tests: Sequence[Samples], labels: Samples, about: dict[str, Any]
    ) -> float:
        """Record the figures of each region so far, and return the last one's objective."""
        spent = labels.info["class"].value_counts()
        for number, (name, test) in enumerate(zip(self.regions, tests, strict=False), 1):
            true = test.column("class")
            predicted = np.array(model.legend.classes, dtype=object)[
                model.classify(test).best.numpy()
            ]
            domain = "target" if number == len(tests) else "source"
            place = about | {"labels_added": len(labels), "domain": domain, "region": name}
            f1 = _f1_by_class(true, predicted)
            figures = {"overall_accuracy": float((true == predicted).mean()), "macro_f1": f1.mean()}
            self.curve.append(place | figures)
            own = spent if domain == "target" else spent[:0]
            self.classes += [
                place | {"class": kind, "f1": f1.get(kind), "labels_spent": own.get(kind, 0)}
                for kind in f1.index.union(own.index)
            ]
        return float(figures[self.objective])


def _f1_by_class(true: np.ndarray, predicted: np.ndarray) -> pd.Series:
    """Score each class that is true or predicted anywhere."""
    both = pd.Series(np.r_[true, predicted]).value_counts().sort_index()
    return (
        2
        * pd.Series(true[true == predicted]).value_counts().reindex(both.index, fill_value=0)
        / both
    )
