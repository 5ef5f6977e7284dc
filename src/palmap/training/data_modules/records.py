"""The batches of the models across years: random places, each in all its years."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from palmap.core.errors import InputError
from palmap.core.maps import MISSING
from palmap.core.samples import Samples
from palmap.models.history.model import HistoryModel
from palmap.models.lightning_modules.crf import LabelledYears
from palmap.models.lightning_modules.history_tuning import HistoryTuning, PlaceRecords
from palmap.models.sample_tables import arrange_by_year, class_indices
from palmap.models.series import Series
from palmap.training.data_modules.batches import Batches

_CRF_EPOCH_STEPS = 20
_HISTORY_EPOCH_STEPS = 5
_HISTORY_BATCH_PLACES = 768
# How often a label is wrong. Label maps are coarse, and date a change years late.
_POINT_LABEL_ERROR = 0.02
_MAP_LABEL_ERROR = 0.35


class YearlyRecords(NamedTuple):
    """Some places in consecutive years.

    Attributes:
        probabilities, canopy: As `HistoryModel.observe` takes them.
        classes: (year, place) uint8 labels, with MISSING in a year without one; or None.
        from_maps: Whether the labels come from label maps.
    """

    probabilities: np.ndarray
    canopy: np.ndarray
    classes: np.ndarray | None = None
    from_maps: bool = False


def history_batches(module: HistoryTuning, records: YearlyRecords) -> Batches:
    """Give a module's prior the noise of some records, and return an epoch of their places."""
    prior = module.prior = module.prior.with_noise_of(records.probabilities, records.canopy)
    observations = prior.observe(records.probabilities, records.canopy)
    place_count = records.canopy.shape[1]
    label_evidence = torch.zeros(1, 1, place_count)
    has_sure_labels = False
    if records.classes is not None:
        label_evidence = _label_evidence(prior, records.classes, records.from_maps)
        has_sure_labels = not records.from_maps and bool((records.classes != MISSING).any())

    def draw_places() -> PlaceRecords:
        places = torch.randperm(place_count)[:_HISTORY_BATCH_PLACES]
        drawn = observations.take(slice(None), places)
        return PlaceRecords(drawn, label_evidence[..., places], place_count, has_sure_labels)

    return Batches(draw_places, _HISTORY_EPOCH_STEPS)


def crf_batches(
    histories: Samples,
    class_names: tuple[str, ...],
    inputs_at: Callable[[Tensor], Tensor | Series],
    batch_places: int,
) -> Batches:
    """Return an epoch of random places for the CRF.

    Args:
        histories: Pixel-years, whose `sample_id` names the place and whose `class` may be empty.
        class_names: The legend's classes.
        inputs_at: Returns the probabilities, or the series, at some rows of `histories`.
        batch_places: The places in a batch.
    """
    labels = arrange_by_year(histories, class_indices(histories, "class", class_names))
    rows = torch.full(labels.shape, -1)
    rows[histories.year_and_sample_indices()] = torch.arange(len(histories))
    place_count = rows.shape[1]

    def draw_places() -> LabelledYears:
        places = torch.randint(place_count, (batch_places,))
        is_observed = rows[:, places] >= 0
        inputs = inputs_at(rows[:, places][is_observed])
        return LabelledYears(is_observed, inputs, labels[:, places], place_count)

    return Batches(draw_places, _CRF_EPOCH_STEPS)


def require_histories(histories: Samples, lacking: str) -> Samples:
    """Return places to train the CRF on, or refuse none. `lacking` says who has none."""
    if not (len(histories) and (histories.column("class") != "").any()):
        raise InputError(
            "The CRF learns from labelled places that are observed in several years, and "
            f"{lacking}. Give series or imagery of several years, or set crf.enabled=false."
        )
    return histories


def _label_evidence(model: HistoryModel, classes: np.ndarray, from_maps: bool) -> Tensor:
    """Return the (year, state, place) log-probability of each label; zeros where there is none."""
    error = _MAP_LABEL_ERROR if from_maps else _POINT_LABEL_ERROR
    class_count = len(model.covers)
    shares = model.state_classes / model.state_classes.sum(axis=1, keepdims=True)
    by_label = np.zeros((MISSING + 1, len(shares)), np.float32)
    by_label[:class_count] = np.log(
        shares * (1 - error) + (1 - shares) * error / (class_count - 1)
    ).T
    return torch.from_numpy(by_label[classes]).movedim(2, 1)
