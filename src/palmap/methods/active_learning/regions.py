"""The labelled samples of a source and of its targets, on one model's bands and calendar."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from palmap.core.calendar import Calendar
from palmap.core.errors import InputError
from palmap.core.legend import name_key
from palmap.core.samples import Samples
from palmap.data.bands import require_model_bands
from palmap.data.labels.legends import classes_of
from palmap.data.samples.extraction import in_memory
from palmap.data.samples.splits import spatial_split
from palmap.data.samples.training_set import SampleRequest
from palmap.data.samples.training_sources import extract_training_set
from palmap.data.settings import DataSettings
from palmap.data.sources import open_data
from palmap.data.tables.series import SeriesTable
from palmap.methods.active_learning.settings import RegionSettings
from palmap.models.features import Preprocessor

log = logging.getLogger(__name__)


def read_region(
    request: SampleRequest, like: Preprocessor | None = None
) -> tuple[Samples, Calendar]:
    """Read labelled samples with a `class`, perhaps as a model needs them."""
    data = request.data
    if like:
        data = replace(data, year_start=like.calendar.year_start, bands=list(like.bands))
    found = open_data(data)
    for own in () if not like else [found] if isinstance(found, SeriesTable) else found:
        require_model_bands(own, data.bands or (), data.path)
    read = extract_training_set(found, replace(request, data=data), in_memory)
    samples = read.labelled.assign(
        {"class": classes_of(read.labelled.column("label"), request.legend)}
    )
    samples = samples.take((samples.column("class") != "") & samples.observed())
    if not len(samples):
        raise InputError(f"{data.path} has no labelled sample with valid observations.")
    if like:
        require_season(samples.days, like.calendar, data)
        like.check_scale(samples.subsample(5000, 0).values, data.path)
    return samples, read.calendar


def read_regions(
    request: SampleRequest, regions: RegionSettings, key: str, like: Preprocessor
) -> list[Samples]:
    """Read other regions than that of `data.path`. Of its keys, they share those on tables."""
    data, found = request.data, []
    for path, labels in regions.each(key):
        own = DataSettings(
            path,
            scale=regions.scale or data.scale,
            day_first=data.day_first,
            min_coverage=data.min_coverage,
        )
        places = replace(request.labels, path=labels, plantation_map=None)
        try:
            found.append(read_region(replace(request, data=own, labels=places), like)[0])
        except InputError as error:
            keys = {"data.path": "path", "labels.path": "labels", "data.scale": "scale"}
            message = reduce(
                lambda text, old: text.replace(old, f"{key}.{keys[old]}"), keys, str(error)
            )
            raise InputError(message) from error
    return found


def require_season(days: np.ndarray, calendar: Calendar, data: DataSettings) -> None:
    """Refuse other dates than the model's, if filling the gaps could not make up for them."""
    slots, slack = np.array(calendar.days), calendar.step
    share = ((slots >= days.min() - slack) & (slots <= days.max() + slack)).mean()
    if share < data.min_coverage:
        raise InputError(
            f"{data.path} runs from day {days.min()} to day {days.max()} of the mapping year, and "
            f"the model from day {slots[0]} to day {slots[-1]}: they share {share:.0%}. Give the "
            "same season, or lower data.min_coverage."
        )
    if len(days) != len(slots) or np.abs(days - slots).max() > 1:
        log.info("%s has other dates than the model, and is interpolated onto those", data.path)


def spelt_as(samples: Samples, names: Sequence[str]) -> Samples:
    """Give each class the first of its spellings, among `names` and then its own."""
    usual: dict[str, str] = {}
    for name in (*names, *dict.fromkeys(samples.column("class"))):
        usual.setdefault(name_key(name), name)
    return samples.assign({"class": samples.info["class"].map(lambda name: usual[name_key(name)])})


def split(
    samples: Samples, share: float, blocks: bool, balanced: bool, seed: int
) -> tuple[Samples, Samples]:
    """Return the samples to learn from and those to test on. No polygon or place is in both."""
    held = spatial_split(samples.info, samples.column("class"), share, seed, blocks)
    parts = samples.take(~held), samples.take(held)
    if not (balanced and all(map(len, parts))):
        return parts
    return _balanced(parts[0], seed), _balanced(parts[1], seed)


def _balanced(samples: Samples, seed: int) -> Samples:
    by_class = samples.info.groupby("class")
    return samples.take(np.sort(by_class.sample(by_class.size().min(), random_state=seed).index))
