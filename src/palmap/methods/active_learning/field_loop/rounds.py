"""One round of the field loop: learning from the labels so far, and issuing the next batch."""

import logging
import shutil
from pathlib import Path

import numpy as np
import pandas as pd

from palmap.core.errors import InputError
from palmap.core.samples import Samples
from palmap.data.labels.legends import labels_to_classes
from palmap.data.labels.point_files import great_circle_metres, write_points
from palmap.methods.active_learning.field_loop.pool import Pool
from palmap.methods.active_learning.field_loop.stand_ins import draw_stand_ins, without_contradicted
from palmap.methods.active_learning.field_loop.state import QUERY_COLUMNS, QUERY_FILES, QueryState
from palmap.methods.active_learning.regions import read_other_regions, respell_classes
from palmap.methods.active_learning.settings import ActiveLearningSettings
from palmap.methods.active_learning.strategies import choose_batch, uncertainty_measure
from palmap.methods.active_learning.weighting import weighted_samples
from palmap.models.checkpoint import save_model
from palmap.models.palm import Palm

log = logging.getLogger(__name__)

# The most uncertain of millions of pixels are oddities, which only the paper's strategies want.
_STRATEGIES_ON_RANDOM_PIXELS = "auto", "random", "weighted_random"


def choose_next_batch(
    state: QueryState, pool: Pool, first_model: Palm, settings: ActiveLearningSettings, folder: Path
) -> Samples:
    """Retrain on the labels so far, if there are any, and return the points to ask for next.

    Args:
        state: The points so far. It gains its stand-ins, if it has none.
        pool: What to choose from.
        first_model: The `checkpoint`, from which every round's training starts.
        settings: Give the strategy, and the batch's size and spacing.
        folder: Gets the new model, and the pool's scores.
    """
    strategy = settings.strategies[0]
    rng = np.random.default_rng([settings.seed, state.rounds])
    model = first_model
    if (state.rows["label"] != "").any():
        if state.stand_ins is None and not settings.source.path:
            candidates = pool.candidates(first_model, "margin", folder, rng)
            drawn = candidates.take(candidates.column("drawn"))
            state.stand_ins = draw_stand_ins(first_model, drawn, settings.seed)
        model = _retrain(first_model, state, strategy, settings)
        save_model(model, folder / "model")

    candidates = pool.candidates(model, uncertainty_measure(strategy), folder, rng)
    drawn = candidates.take(candidates.column("drawn"))
    if state.stand_ins is None:
        state.stand_ins = draw_stand_ins(first_model, drawn, settings.seed)
    if strategy in _STRATEGIES_ON_RANDOM_PIXELS:
        candidates = drawn
    spacing_m = settings.min_distance_m
    if spacing_m is None:
        spacing_m = pool.default_spacing_m
    candidates = _away_from_asked(candidates, state.rows, spacing_m)
    batch = _choose_spaced(model, candidates, strategy, settings.batch, spacing_m, rng)
    if len(batch) < settings.batch:
        log.warning(
            "The pool is exhausted: %d points are left that lie %.0f m from all that were asked. "
            "Lower min_distance_m, or give more data", len(batch), spacing_m,
        )  # fmt: skip
    return pool.with_ids(batch, set(state.rows["sample_id"]))


def issue_batch(state: QueryState, batch: Samples, folder: Path) -> None:
    """Write a batch as the query files, and keep a copy of those that they replace.

    Args:
        state: Gains the batch as a new round.
        batch: The points, with their `uncertainty`.
        folder: The run's staging folder, inside `out`.
    """
    out = folder.parent
    journal = out / "queries.gpkg-wal"
    if journal.exists() and journal.stat().st_size:
        raise InputError(f"{out / 'queries.gpkg'} is open in another program. Close it first.")
    archive = folder / "rounds" / str(state.rounds)
    for name in QUERY_FILES:  # with any notes that the user has added
        if state.rounds and (out / name).exists():
            archive.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(out / name, archive / name)
    state.add(batch, state.rounds + 1)
    points = batch.assign({"label": "", "round": state.rounds}).info
    table = points[[*QUERY_COLUMNS, "uncertainty"]].round({"uncertainty": 4})
    write_points(folder / "queries", table)


def repeat_last_batch(state: QueryState, folder: Path) -> None:
    """Say that the last batch still waits, and write its files again if they are gone."""
    out = folder.parent
    batch = state.unanswered_batch()
    log.warning(
        "The %d points of %s have no labels yet, so no others are asked. Label some, or "
        'write "skip" for one', len(batch), out / "queries.csv",
    )  # fmt: skip
    if not any((out / name).exists() for name in QUERY_FILES):
        write_points(folder / "queries", batch[QUERY_COLUMNS])


def _retrain(
    first_model: Palm, state: QueryState, strategy: str, settings: ActiveLearningSettings
) -> Palm:
    """Return a model that has learnt from the labels, and from the source or its stand-ins."""
    from palmap.methods.active_learning.learner import Learner  # a first round needs no Lightning

    assert state.points is not None
    points = state.points
    points = points.assign({"class": labels_to_classes(points.column("label"), settings.legend)})
    is_usable = (points.column("class") != "") & points.observed()
    if unusable := int(((points.column("label") != "") & ~is_usable).sum()):
        log.warning(
            "%d labels are ignored or lie on unobserved pixels, and teach nothing", unusable
        )
    model_classes = first_model.legend.classes
    labels = respell_classes(points.take(is_usable), model_classes)
    if not len(labels):
        return first_model
    if new_classes := sorted(set(labels.column("class")) - set(model_classes)):
        log.info("New classes: %s", ", ".join(new_classes))

    sources = read_other_regions(settings, "source", first_model.features)
    if not sources and state.stand_ins is not None:
        sources = [without_contradicted(first_model, state.stand_ins, labels)]
    samples = respell_classes(Samples.stack([labels, *sources]), model_classes)
    is_label = np.arange(len(samples)) < len(labels)
    log.info("Training on %d labels and %d other samples", len(labels), len(samples) - len(labels))
    learner = Learner.from_settings(settings)
    training_samples = weighted_samples(
        strategy, first_model.features, samples.take(~is_label), samples.take(is_label)
    )
    return learner.retrain(first_model, training_samples)


def _away_from_asked(candidates: Samples, asked_points: pd.DataFrame, spacing_m: float) -> Samples:
    is_free = ~candidates.info["sample_id"].isin(asked_points["sample_id"]).to_numpy()
    for point in asked_points.itertuples():
        distances_m = great_circle_metres(point.longitude, point.latitude, candidates.info)
        is_free &= ~(distances_m < max(spacing_m, 1))
    return candidates.take(is_free)


def _choose_spaced(
    model: Palm,
    candidates: Samples,
    strategy: str,
    batch_size: int,
    spacing_m: float,
    rng: np.random.Generator,
) -> Samples:
    """Choose candidates by their `uncertainty`, and apart from each other."""
    info = candidates.info
    sample_ids = candidates.column("sample_id")

    def too_near(position: int) -> np.ndarray:
        longitude = info.at[position, "longitude"]
        latitude = info.at[position, "latitude"]
        is_near = great_circle_metres(longitude, latitude, info) < max(spacing_m, 1)
        return np.asarray(is_near | (sample_ids == sample_ids[position]))

    def inputs_at(positions: np.ndarray) -> np.ndarray:
        return model.features.prepare_series(candidates, positions).values.flatten(1).cpu().numpy()

    scores = candidates.column("uncertainty")
    return candidates.take(choose_batch(strategy, scores, inputs_at, batch_size, rng, too_near))
