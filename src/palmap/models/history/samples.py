"""What the model of histories takes from samples: its prior, and their yearly records."""

import logging
from collections.abc import Sequence

import numpy as np
from torch import Tensor, from_numpy

from palmap.core.errors import format_list
from palmap.core.legend import Legend
from palmap.core.samples import Samples
from palmap.data.canopy.index import choose_index
from palmap.data.canopy.shifts import regional_shifts
from palmap.models.history.covers import assign_covers
from palmap.models.history.model import HistoryModel, prior_history_model
from palmap.models.history.phases import Cover
from palmap.models.sample_tables import arrange_by_year, class_indices

log = logging.getLogger(__name__)

_MAX_LEVEL_SAMPLES = 20_000  # from which the index and its levels are taken


def prior_from_labels(
    legend: Legend, labelled: Samples, forest: Sequence[str] | None, seed: int
) -> HistoryModel:
    """Return the model before tuning, with a canopy index and each class's usual value of it.

    Args:
        legend: The classes.
        labelled: Samples with a `class`.
        forest: The classes that are natural forest; None if their names are to tell.
        seed: Of the draw, if the samples are many.
    """
    labelled = labelled.subsample(_MAX_LEVEL_SAMPLES, seed)
    class_names = legend.classes
    classes = class_indices(labelled, "class", class_names).numpy()
    covers = assign_covers(legend, labelled, forest)
    sample_covers = np.take(covers, classes)
    index = None
    if set(covers) != {Cover.OPEN}:
        index = choose_index(labelled, sample_covers != Cover.OPEN, sample_covers == Cover.OPEN)

    def names_of(cover: Cover) -> str:
        return format_list(np.compress(np.equal(covers, cover), class_names), 20) or "none"

    log.info(
        "Histories: forest is %s, plantation is %s, and the canopy index is %s",
        names_of(Cover.FOREST),
        names_of(Cover.PLANTATION),
        index.name if index else "none",
    )
    if index is None:
        return prior_history_model(covers, np.zeros(len(covers)).tolist(), index)
    values = index.of_samples(labelled)

    def usual_value(is_included: np.ndarray) -> float:
        valid = values[is_included & ~np.isnan(values)]
        return float(np.median(valid) if len(valid) else np.nanmedian(values))

    closed_canopy = usual_value(sample_covers == min(covers))  # forest, or else plantation
    levels = [usual_value(classes == number) - closed_canopy for number in range(len(covers))]
    return prior_history_model(covers, levels, index, closed_canopy)


def yearly_records(
    model: HistoryModel, samples: Samples, probabilities: Tensor
) -> tuple[np.ndarray, np.ndarray]:
    """Return the inputs of `HistoryDecoder`, in which each place starts at its own first year.

    Args:
        model: Gives the canopy index.
        samples: Pixel-years, whose `sample_id` names the place. All are taken to be of one region.
        probabilities: (class, sample) of the classifier, on the CPU.

    Returns:
        The (year, class, place) probabilities, and the (year, place) canopy index.
    """
    canopy = np.full(len(samples), np.nan, np.float32)
    if model.index is not None:
        canopy = model.index.of_samples(samples) - np.float32(model.closed_canopy)
        _, places = samples.year_and_sample_indices()
        years = samples.column("year").astype(np.int64)
        years -= years.min()
        by_calendar_year = np.full((years.max() + 1, places.max() + 1), np.nan, np.float32)
        by_calendar_year[years, places] = canopy
        canopy -= regional_shifts(by_calendar_year)[years]
    return (
        arrange_by_year(samples, probabilities).contiguous().numpy(),
        arrange_by_year(samples, from_numpy(canopy)).numpy(),
    )
