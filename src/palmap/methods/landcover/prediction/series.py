"""The steps of `predict` on a table of time series, which is classified in memory."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from palmap.core.changes import SINGLE_YEAR_NOTICE
from palmap.core.errors import InputError
from palmap.core.maps import MISSING
from palmap.core.samples import Samples
from palmap.data.bands import require_model_bands
from palmap.data.tables.series import SeriesTable
from palmap.methods.landcover.histories.series import SampleHistories, decode_samples
from palmap.methods.landcover.prediction.model import (
    nothing_observed_error,
    tune_and_save_history,
    tune_and_save_hmm,
    uses_crf,
)
from palmap.methods.landcover.settings import LandCoverSettings
from palmap.methods.landcover.species import species_by_year
from palmap.models.history.samples import yearly_records
from palmap.models.hmm import decode
from palmap.models.palm import Palm, Votes
from palmap.models.sample_tables import arrange_by_year, look_up_names, prediction_table

log = logging.getLogger(__name__)

OUTPUT_NAMES = "predictions.csv", "events.csv", "histories.csv", "hmm.json", "history.json"
_SPECIES_COLUMN_POSITION = 3


def read_samples(table: SeriesTable, model: Palm, settings: LandCoverSettings) -> Samples:
    """Return the table's series on the model's calendar, with a row for each sample and year.

    Args:
        table: The input. It must have the model's bands.
        model: Fixes the bands and the calendar.
        settings: Keys that only imagery can follow are refused.
    """
    imagery_keys = {
        "crf.neighbourhood": bool(settings.crf.neighbourhood),
        "precision": settings.precision != "float32",
        "executor": settings.executor != "local",
    }
    for key, is_set in imagery_keys.items():
        if is_set:
            raise InputError(f"{key} needs imagery, and {table.path} is a table. Leave it out.")
    if model.spatial:
        log.warning("A table has no neighbours, so the spatial model classifies each sample alone")
    features = model.features
    require_model_bands(table, features.bands, table.path)
    return table.cut_into_years(features.calendar, features.bands, settings.data.min_coverage)


def classify_samples(
    model: Palm, samples: Samples, table: SeriesTable, settings: LandCoverSettings
) -> Votes:
    """Return the vote and the species of each row, from that year's series alone.

    Args:
        model: The ensemble, the bare-soil filter and the species classifier.
        samples: The rows to classify.
        table: Their source, which is named if their values are on the wrong scale.
        settings: Its `data.path` is named if no row is observed.
    """
    model.features.check_scale(samples.values, table.path)
    votes = model.classify(samples, needs_species=torch.ones(len(samples), dtype=torch.bool))
    if (votes.symbol == MISSING).all():
        raise nothing_observed_error(settings)
    return votes


def decode_years(
    model: Palm, samples: Samples, votes: Votes, settings: LandCoverSettings, folder: Path
) -> SampleHistories:
    """Decode the years of each sample together, with the smoother that the settings choose.

    Args:
        model: Has the smoothers. Without any, the votes stand.
        samples: The rows, which tell each vote's sample and year.
        votes: The vote of each row.
        settings: Choose the smoother, and say whether it is first tuned on these votes.
        folder: The run's staging folder, which gets hmm.json and history.json.
    """
    symbols = arrange_by_year(samples, votes.symbol)
    hmm = tune_and_save_hmm(model, symbols.numpy(), settings, folder)
    if model.history is not None:
        probabilities, canopy = yearly_records(model.history, samples, votes.probabilities)
        history = tune_and_save_history(model, probabilities, canopy, settings, folder)
        history = history.to(model.device)
        return decode_samples(history, samples, probabilities, canopy, model.legend.classes)

    classes = arrange_by_year(samples, votes.best)
    posteriors = arrange_by_year(samples, votes.probabilities)
    if model.crf is not None and uses_crf(model, settings):
        classes, posteriors = model.crf.decode(posteriors.to(model.device))
    elif hmm is not None:
        classes, posteriors = decode(hmm, symbols.to(hmm.initial.device))
    return SampleHistories(classes.cpu().numpy(), posteriors.cpu().numpy(), tables={})


def summary_lines(histories: SampleHistories) -> list[str]:
    """Return a line that counts the samples of each history, if those were decoded."""
    if not histories.tables:
        return []
    if len(histories.classes) == 1:
        return [f"Each sample: {SINGLE_YEAR_NOTICE}"]
    counts = histories.tables["histories.csv"]["history"].value_counts().drop("", errors="ignore")
    return ["; ".join(f"{history}: {count}" for history, count in counts.items())]


def tabulate_predictions(
    model: Palm, samples: Samples, votes: Votes, histories: SampleHistories
) -> pd.DataFrame:
    """Carry species back, and lay out predictions.csv.

    Args:
        model: Names the classes and species.
        samples: A row for each sample and year.
        votes: The vote of each row.
        histories: The decoded years of each sample.
    """
    classes, probabilities = _final_rows(samples, votes, histories)
    predictions = prediction_table(samples, model.legend.classes, classes, probabilities)
    if model.species is not None:
        species = _species_of_rows(samples, votes, classes, model.legend.plantation_index)
        species_names = look_up_names(species, model.legend.species)
        predictions.insert(_SPECIES_COLUMN_POSITION, "species", species_names)
    unobserved_rows = int((predictions["predicted"] == "").sum())
    if unobserved_rows:
        log.warning("%d rows have no valid observation, and get no prediction", unobserved_rows)
    return predictions


def _final_rows(
    samples: Samples, votes: Votes, histories: SampleHistories
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (row,) classes and (class, row) probabilities. A lone year keeps its vote."""
    year_index, sample_index = samples.year_and_sample_indices()
    has_history = np.bincount(sample_index)[sample_index] > 1
    classes = histories.classes[year_index, sample_index]
    probabilities = histories.probabilities[year_index, :, sample_index].T
    return (
        np.where(has_history, classes, votes.best.numpy()),
        np.where(has_history, probabilities, votes.probabilities.numpy()),
    )


def _species_of_rows(
    samples: Samples, votes: Votes, classes: np.ndarray, plantation: int | None
) -> np.ndarray:
    """Return the (row,) species indices; MISSING where the final class is not plantation."""
    species = species_by_year(
        planted=arrange_by_year(samples, torch.as_tensor(classes)).numpy() == plantation,
        class_votes=arrange_by_year(samples, votes.best).numpy(),
        species_votes=arrange_by_year(samples, votes.species).numpy(),
        plantation=plantation,
    )
    year_index, sample_index = samples.year_and_sample_indices()
    return species[year_index, sample_index]
