"""Finds the starts of stands with the model of histories, from the canopy index alone.

There is no classifier here, so a stand is any canopy that grows back on bare ground.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import convolve1d, maximum_filter1d

from palmap.data.canopy.index import OPEN_LAND_CONTRAST, CanopyIndex, estimate_closed_canopy
from palmap.data.canopy.shifts import regional_shifts
from palmap.methods.age.ndvi import MIN_YEARS
from palmap.models.history.decoding import HistoryDecoder
from palmap.models.history.events import FALLOW_YEARS, Events
from palmap.models.history.intervals import date_events
from palmap.models.history.model import HistoryModel, prior_history_model
from palmap.models.history.phases import Cover

# Each cover is a class of its own, whose index lies this far from a closed canopy's.
_LEVELS = {Cover.FOREST: 0.0, Cover.PLANTATION: -0.04, Cover.OPEN: -OPEN_LAND_CONTRAST}
# The index must be this low before a start. A lesser dip is a clearing in a part of the pixel.
_BARE_LEVEL = -0.15
_CLOSED_LEVEL = -0.025
_PLANTING = Events._fields.index("planting")


@dataclass(frozen=True, eq=False)
class CanopyDating:
    """The model of histories, set up for one region.

    Attributes:
        model: Its classes are the three covers.
        shifts: (year,) what drought or a new sensor adds to the index.
    """

    model: HistoryModel
    shifts: np.ndarray

    @classmethod
    def from_sample(cls, index: CanopyIndex, canopy: np.ndarray) -> "CanopyDating":
        """Measure the closed canopy, the shifts and the noise in a (year, pixel) sample."""
        closed_canopy = estimate_closed_canopy(index, canopy)
        shifts = regional_shifts(canopy - np.float32(closed_canopy))
        model = prior_history_model(list(_LEVELS), list(_LEVELS.values()), index, closed_canopy)
        return cls(model.with_noise_of(*cls(model, shifts)._records(canopy)), shifts)

    def find_starts(
        self, canopy: np.ndarray, min_probability: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the starts of the last stand of each pixel, and the probability that it has one.

        Args:
            canopy: (year, pixel) the index; NaN where unobserved.
            min_probability: Above which a start is reported.

        Returns:
            The (4, pixel) rows of the likeliest, earliest and latest year, and of the start before
            it; -1 for none. And the (pixel,) probability.
        """
        probabilities, canopy = self._records(canopy)
        decoder = HistoryDecoder(self.model, probabilities, canopy)
        planting = decoder.event_probabilities()[:, _PLANTING]
        is_bare = canopy < _BARE_LEVEL
        is_bare[:-1] &= ~(canopy[1:] > _CLOSED_LEVEL)  # no stand closes in a year, but haze lifts
        was_bare = is_bare.copy()
        for years_back in range(1, FALLOW_YEARS):
            was_bare[years_back:] |= is_bare[:-years_back]

        # What happens after this year is too recent to tell from cloud or drought.
        last_row = len(canopy) - MIN_YEARS
        is_standing = 1 - decoder.class_probabilities()[last_row, Cover.OPEN]
        within_a_year = np.minimum(
            convolve1d(planting, np.ones(3), 0, mode="constant"), is_standing
        )
        within_a_year *= was_bare & (planting == maximum_filter1d(planting, 2 * MIN_YEARS - 1, 0))
        within_a_year[last_row + 1 :] = 0
        events = date_events(within_a_year > min_probability, planting)

        # The events are in the order of the years, so each pixel keeps its last.
        starts = np.full((4, canopy.shape[1]), -1)
        is_last = np.diff(events.pixel, append=-1) != 0
        has_previous = np.diff(events.pixel, prepend=-1) == 0
        previous = np.where(has_previous, np.roll(events.row, 1), -1)
        rows = np.stack([events.row, events.earliest, events.latest, previous])
        starts[:, events.pixel[is_last]] = rows[:, is_last]
        return starts, within_a_year.max(axis=0)

    def _records(self, canopy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return what `HistoryDecoder` takes, with every class equally likely in every year."""
        canopy = canopy - (np.float32(self.model.closed_canopy) + self.shifts[:, None])
        is_observed = ~np.isnan(canopy)[:, None].repeat(len(_LEVELS), axis=1)
        return np.where(is_observed, np.float32(1 / len(_LEVELS)), np.float32(np.nan)), canopy
