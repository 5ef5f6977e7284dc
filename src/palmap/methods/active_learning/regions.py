"""The labelled samples of a source and of its targets, on one model's bands and calendar."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from palmap.core.calendar import Calendar
from palmap.core.errors import InputError, format_list
from palmap.core.legend import name_key
from palmap.core.samples import Samples
from palmap.data.bands import require_model_bands
from palmap.data.labels.legends import labels_to_classes
from palmap.data.samples.extraction import allocate_in_memory
from palmap.data.samples.splits import spatial_split
from palmap.data.samples.training_set import SampleRequest
from palmap.data.samples.training_sources import extract_training_set
from palmap.data.settings import DataSettings
from palmap.data.sources import open_data
from palmap.data.tables.series import SeriesTable
from palmap.methods.active_learning.settings import ActiveLearningSettings, RegionSettings
from palmap.models.preprocessor import Preprocessor

log = logging.getLogger(__name__)

SCALE_CHECK_SAMPLES = 5000


class RegionSplit(NamedTuple):
    """A region's samples that may be learnt from, and those to test on."""

    pool: Samples
    test: Samples


def read_source_and_targets(
    settings: ActiveLearningSettings,
) -> tuple[dict[str, Samples], Calendar]:
    """Return the samples of the source and of each target by name, and the source's calendar."""
    source, calendar = _read_region(_sample_request(settings))
    preprocessor = Preprocessor(source.bands, calendar)
    preprocessor.fit(source.subsample(SCALE_CHECK_SAMPLES, 0), whiten=False)
    preprocessor.checks_scale = settings.data.check_scale
    targets = read_other_regions(settings, "target", preprocessor)

    # One array serves all regions, so that their samples can be joined without a copy.
    numbered = [
        region.assign({"region": number}) for number, region in enumerate([source, *targets])
    ]
    samples = respell_classes(Samples.stack(numbered), ())
    classes = set(samples.column("class"))
    if unknown := set(map(name_key, settings.mixed)) - set(map(name_key, classes)):
        raise InputError(
            f"mixed names {format_list(sorted(unknown))}, but the classes are "
            f"{format_list(sorted(classes), 20)}."
        )
    regions = {
        name: samples.take(samples.column("region") == number)
        for number, name in enumerate(_region_names(settings))
    }
    source_classes, *target_classes = (set(region.column("class")) for region in regions.values())
    if new := set.union(*target_classes) - source_classes:
        log.info("The source lacks %s, which the labels must discover", format_list(sorted(new)))
    return regions, calendar


def read_other_regions(
    settings: ActiveLearningSettings, key: str, preprocessor: Preprocessor
) -> list[Samples]:
    """Read the labelled samples of other regions than that of `data.path`.

    Args:
        settings: Of the `data` keys, the other regions share only those on tables.
        key: The section that lists them: "source" or "target".
        preprocessor: Gives the bands, calendar and scale that they must have.
    """
    request = _sample_request(settings)
    region_settings: RegionSettings = getattr(settings, key)
    regions = []
    for path, labels_path in region_settings.paths_with_labels(key):
        data = DataSettings(
            path,
            scale=region_settings.scale or settings.data.scale,
            day_first=settings.data.day_first,
            min_coverage=settings.data.min_coverage,
        )
        labels = replace(request.labels, path=labels_path, plantation_map=None)
        try:
            samples, _ = _read_region(replace(request, data=data, labels=labels), preprocessor)
        except InputError as error:  # name the keys that the user has set
            message = str(error).replace("data.path", f"{key}.path")
            message = message.replace("labels.path", f"{key}.labels")
            raise InputError(message.replace("data.scale", f"{key}.scale")) from error
        regions.append(samples)
    return regions


def require_season(days: np.ndarray, calendar: Calendar, data: DataSettings) -> None:
    """Refuse other dates than the model's, if filling the gaps could not make up for them.

    Args:
        days: Those of the input, counted from the start of the mapping year.
        calendar: The model's.
        data: Name the input, and set the share of the calendar that it must span.
    """
    slots = np.array(calendar.days)
    coverage = (
        (slots >= days.min() - calendar.step) & (slots <= days.max() + calendar.step)
    ).mean()
    if coverage < data.min_coverage:
        raise InputError(
            f"{data.path} runs from day {days.min()} to day {days.max()} of the mapping year, and "
            f"the model from day {slots[0]} to day {slots[-1]}: they share {coverage:.0%}. Give "
            "the same season, or lower data.min_coverage."
        )
    if len(days) != len(slots) or np.abs(days - slots).max() > 1:
        log.info("%s has other dates than the model, and is interpolated onto those", data.path)


def respell_classes(samples: Samples, preferred: Sequence[str]) -> Samples:
    """Give each class one spelling: that among the `preferred`, or else its first."""
    spellings: dict[str, str] = {}
    for name in (*preferred, *dict.fromkeys(samples.column("class"))):
        spellings.setdefault(name_key(name), name)
    respelt = samples.info["class"].map(lambda name: spellings[name_key(name)])
    return samples.assign({"class": respelt})


def split_region(
    samples: Samples, test_share: float, by_block: bool, balanced: bool, seed: int
) -> RegionSplit:
    """Split a region's samples so that no polygon or place is on both sides.

    Args:
        samples: With a column `class`.
        test_share: About how much of each class to test on, from 0 to 1.
        by_block: Whether whole squares of ground are held out, and not only whole groups.
        balanced: Whether to thin each side until its classes are equally common.
        seed: Of both draws.
    """
    is_test = spatial_split(samples.info, samples.column("class"), test_share, seed, by_block)
    pool = samples.take(~is_test)
    test = samples.take(is_test)
    if balanced and len(pool) and len(test):
        return RegionSplit(_balance_classes(pool, seed), _balance_classes(test, seed))
    return RegionSplit(pool, test)


def _balance_classes(samples: Samples, seed: int) -> Samples:
    by_class = samples.info.groupby("class")
    drawn = by_class.sample(by_class.size().min(), random_state=seed)
    return samples.take(np.sort(drawn.index))


def _sample_request(settings: ActiveLearningSettings) -> SampleRequest:
    labels = replace(settings.labels, unlabelled_pixels=0)
    return SampleRequest(settings.data, labels, settings.legend, settings.block.sampling_edge)


def _read_region(
    request: SampleRequest, preprocessor: Preprocessor | None = None
) -> tuple[Samples, Calendar]:
    """Read the observed samples that have a `class`, as a model's preprocessor needs them."""
    data = request.data
    if preprocessor:
        year_start = preprocessor.calendar.year_start
        data = replace(data, year_start=year_start, bands=list(preprocessor.bands))
    source = open_data(data)
    if preprocessor:
        tiles_or_table = [source] if isinstance(source, SeriesTable) else source
        for tile_or_table in tiles_or_table:
            require_model_bands(tile_or_table, preprocessor.bands, data.path)
    training_set = extract_training_set(source, replace(request, data=data), allocate_in_memory)
    classes = labels_to_classes(training_set.labelled.column("label"), request.legend)
    samples = training_set.labelled.assign({"class": classes})
    samples = samples.take((samples.column("class") != "") & samples.observed())
    if not len(samples):
        raise InputError(f"{data.path} has no labelled sample with valid observations.")
    if preprocessor:
        require_season(samples.days, preprocessor.calendar, data)
        preprocessor.check_scale(samples.subsample(SCALE_CHECK_SAMPLES, 0).values, data.path)
    return samples, training_set.calendar


def _region_names(settings: ActiveLearningSettings) -> list[str]:
    """Name the source and the targets after their files, with numbers if those are alike."""
    target_paths = (path for path, _ in settings.target.paths_with_labels("target"))
    paths = [Path(str(settings.data.path)), *map(Path, target_paths)]
    names = [path.name for path in paths]
    if len(set(names)) == len(names):
        return names
    return [f"{number}: {Path(*path.parts[-2:])}" for number, path in enumerate(paths)]
