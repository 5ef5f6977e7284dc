"""The histories of a table's samples: events.csv and histories.csv."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from palmap.core.changes import HISTORY_NAMES
from palmap.core.samples import Samples
from palmap.models.history.decoding import HistoryDecoder
from palmap.models.history.events import Events, covers_of, describe_last_stand, find_events
from palmap.models.history.intervals import date_events
from palmap.models.history.model import HistoryModel
from palmap.models.history.phases import Cover
from palmap.models.sample_tables import look_up_names

_PROBABILITY_DECIMALS = 4
# A year's median shows only what was cleared by about its middle. The rest shows a year later.
_LAGS = {"clearing": 0.5}


class SampleHistories(NamedTuple):
    """The decoded samples.

    Attributes:
        classes: (year, sample) uint8 class indices, from each sample's own first year.
        probabilities: (year, class, sample) float32.
        tables: events.csv and histories.csv, by those names; none from the HMM or the CRF.
    """

    classes: np.ndarray
    probabilities: np.ndarray
    tables: dict[str, pd.DataFrame]


def decode_samples(
    model: HistoryModel,
    samples: Samples,
    probabilities: np.ndarray,
    canopy: np.ndarray,
    class_names: tuple[str, ...],
) -> SampleHistories:
    """Decode each sample's history, and date its events.

    Args:
        model: On the device that is to do the work.
        samples: A row for each sample and year.
        probabilities, canopy: Their records, as `yearly_records` returns them.
        class_names: Those of the legend.
    """
    decoder = HistoryDecoder(model, probabilities, canopy)
    classes, marks = decoder.likeliest_histories()
    class_probabilities = decoder.class_probabilities()

    spans = samples.info.groupby("sample_id", sort=False)["year"].agg(["min", "max"]).astype(int)
    sample_ids = spans.index.to_numpy()
    years = spans["min"].to_numpy() + np.arange(len(classes))[:, None]
    years = np.minimum(years, spans["max"].to_numpy())
    events = find_events(classes, marks, model.covers)
    stands = describe_last_stand(classes, marks, model.covers, years)
    conversion_probability = decoder.conversion_probability(class_probabilities).astype(float)
    histories = {
        "sample_id": sample_ids,
        "history": look_up_names(stands.history, HISTORY_NAMES),
        "clearing_year": stands.clearing_year,
        "planting_year": stands.planting_year,
        "prior_class": look_up_names(stands.prior_class, class_names),
        "conversion_probability": conversion_probability.round(_PROBABILITY_DECIMALS),
    }
    had_plantation = np.logical_or.accumulate(covers_of(classes, model.covers) == Cover.PLANTATION)
    events_table = _tabulate_events(
        events, decoder.event_probabilities(), had_plantation, sample_ids, years
    )
    tables = {"events.csv": events_table, "histories.csv": pd.DataFrame(histories)}
    return SampleHistories(classes, class_probabilities, tables)


def _tabulate_events(
    events: Events,
    probabilities: np.ndarray,
    had_plantation: np.ndarray,
    sample_ids: np.ndarray,
    years: np.ndarray,
) -> pd.DataFrame:
    """Return a row for each event, by sample and year.

    Args:
        events: Those of the likeliest histories.
        probabilities: (year, kind, sample) of each kind of event.
        had_plantation: (year, sample) bool, from a sample's first year as plantation on.
        sample_ids: (sample,) their names.
        years: (year, sample) the year of each row.
    """
    tables = []
    for kind, (name, happens) in enumerate(events._asdict().items()):
        dated = date_events(happens, probabilities[:, kind], _LAGS.get(name, 0.0))
        is_replanting = (name == "planting") & had_plantation[dated.row - 1, dated.pixel]
        columns = {
            "sample_id": sample_ids[dated.pixel],
            "event": np.where(is_replanting, "replanting", name),
            "year": years[dated.row, dated.pixel],
            "earliest": years[dated.earliest, dated.pixel],
            "latest": years[dated.latest, dated.pixel],
            "probability": dated.probability.round(_PROBABILITY_DECIMALS),
        }
        tables.append(pd.DataFrame(columns, index=dated.pixel * len(years) + dated.row))
    return pd.concat(tables).sort_index(kind="stable")
