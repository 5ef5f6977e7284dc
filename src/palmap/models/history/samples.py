"""Arranges samples as the yearly records that the model of histories reads."""

import numpy as np
from torch import Tensor, from_numpy

from palmap.core.samples import Samples
from palmap.data.canopy.shifts import regional_shifts
from palmap.models.history.model import HistoryModel
from palmap.models.sample_tables import arrange_by_year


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
