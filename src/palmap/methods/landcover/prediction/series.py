"""The steps of `predict` on a table of time series, which is classified in memory."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from palmap.core.errors import InputError
from palmap.core.maps import MISSING
from palmap.core.samples import Samples
from palmap.data.bands import require_model_bands
from palmap.data.tables.series import SeriesTable
from palmap.methods.landcover.post_processing import Smoother
from palmap.methods.landcover.prediction.model import (
    nothing_observed_error,
    tune_and_save_hmm,
    uses_crf,
)
from palmap.methods.landcover.settings import LandCoverSettings
from palmap.methods.landcover.species import species_by_year
from palmap.models.crf import Crf
from palmap.models.hmm import decode
from palmap.models.palm import Palm, Votes
from palmap.models.sample_tables import arrange_by_year, look_up_names, prediction_table

log = logging.getLogger(__name__)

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


def choose_smoother(
    model: Palm, samples: Samples, votes: Votes, settings: LandCoverSettings, folder: Path
) -> Smoother | None:
    """Return the CRF if it is in use, and else the HMM, tuned on these votes if it needs that.

    Args:
        model: Has the CRF and the HMM, or lacks either.
        samples: The rows, which tell each vote's sample and year.
        votes: The vote of each row.
        settings: Its `crf` and `hmm` make the choice.
        folder: The run's staging folder, which gets hmm.json.
    """
    symbols = arrange_by_year(samples, votes.symbol).numpy()
    hmm = tune_and_save_hmm(model, symbols, settings, folder)
    return model.crf if uses_crf(model, settings) else hmm


def tabulate_predictions(
    model: Palm, samples: Samples, votes: Votes, smoother: Smoother | None
) -> pd.DataFrame:
    """Decode the years of each sample together, carry species back, and lay out predictions.csv.

    Args:
        model: Names the classes and species.
        samples: A row for each sample and year.
        votes: The vote of each row.
        smoother: Decodes the samples that have several years. With None, all votes stand.
    """
    classes, probabilities = _decode_samples(samples, votes, smoother, model.device)
    predictions = prediction_table(samples, model.legend.classes, classes, probabilities)
    if model.species is not None:
        species = _species_of_rows(samples, votes, classes, model.legend.plantation_index)
        species_names = look_up_names(species, model.legend.species)
        predictions.insert(_SPECIES_COLUMN_POSITION, "species", species_names)
    unobserved_rows = int((predictions["predicted"] == "").sum())
    if unobserved_rows:
        log.warning("%d rows have no valid observation, and get no prediction", unobserved_rows)
    return predictions


def _decode_samples(
    samples: Samples, votes: Votes, smoother: Smoother | None, crf_device: torch.device
) -> tuple[np.ndarray, np.ndarray]:
    """Return the final (row,) classes and their (class, row) probabilities."""
    classes = votes.best.numpy().copy()
    probabilities = votes.probabilities.numpy().copy()
    year_index, sample_index = samples.year_and_sample_indices()
    has_history = np.bincount(sample_index)[sample_index] > 1
    if smoother is None or not has_history.any():
        return classes, probabilities

    if isinstance(smoother, Crf):
        yearly_probabilities = arrange_by_year(samples, votes.probabilities)
        histories, posteriors = smoother.decode(yearly_probabilities.to(crf_device))
    else:
        symbols = arrange_by_year(samples, votes.symbol)
        histories, posteriors = decode(smoother, symbols.to(smoother.initial.device))
    year_index = year_index[has_history]
    sample_index = sample_index[has_history]
    classes[has_history] = histories.cpu().numpy()[year_index, sample_index]
    probabilities[:, has_history] = posteriors.cpu().numpy()[year_index, :, sample_index].T
    return classes, probabilities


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
