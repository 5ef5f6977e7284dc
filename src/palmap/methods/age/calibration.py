"""Fits each species' growth model to the data (step (b) of section 2.3 of Chen and others)."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from palmap.core.errors import InputError, format_list
from palmap.core.legend import name_key
from palmap.data.canopy.index import CanopyIndex
from palmap.methods.age.canopy_starts import CanopyDating
from palmap.methods.age.dating import StandAgeModel
from palmap.methods.age.growth_curves import fit_curves
from palmap.methods.age.likelihood import learn_parameters
from palmap.methods.age.ndvi import NdviSeries
from palmap.methods.age.references import ReferenceStands
from palmap.methods.age.settings import AgeSettings, CoefficientRanges, GrowthSettings

log = logging.getLogger(__name__)

_MIN_REFERENCE_STANDS = 5  # of a species, to set its ranges
_MAX_LEARNING_PIXELS = 2000  # of a species, to learn its likelihood parameters


class CalibrationSet(NamedTuple):
    """The series on which a model is calibrated and evaluated.

    Attributes:
        years: The years of the record.
        species_names: The names that the series' species index.
        sample: Random pixels of the imagery, or all the samples of a table.
        references: The stands of `labels.path`, if that is set.
    """

    years: list[int]
    species_names: tuple[str, ...]
    sample: NdviSeries
    references: ReferenceStands | None


def resolve_species(names: tuple[str, ...], growth: GrowthSettings) -> tuple[str, ...]:
    """Return the input's species, or one without a name. Refuse settings for any other species."""
    name_keys = {name_key(name) for name in names}
    unknown = [name for name in growth.species if name_key(name) not in name_keys]
    if unknown:
        raise InputError(
            f"growth.species names {format_list(unknown)}, but the species are "
            f"{format_list(names) or 'not known'}. Check the names, and plantations.path."
        )
    return names or ("",)


def calibrate_growth(
    calibration_set: CalibrationSet, settings: AgeSettings, index: CanopyIndex | None
) -> StandAgeModel:
    """Set the ranges of a and b from the reference stands, and learn the rest from the sample.

    Args:
        calibration_set: The sample, and any reference stands.
        settings: Give the method.
        index: The sample's canopy index, if stands are dated by their histories.
    """
    uses_likelihood = settings.method == "likelihood" and index is None
    ranges = [settings.growth.ranges(name) for name in calibration_set.species_names]
    if settings.growth.calibrate and index is None:
        ranges = _calibrate_ranges(calibration_set, ranges, robust=uses_likelihood)

    parameters = []
    if uses_likelihood:
        sample = calibration_set.sample
        usable = sample.has_enough_years()
        for species, species_ranges in enumerate(ranges):
            pixels = np.flatnonzero(usable & (sample.species == species))[:_MAX_LEARNING_PIXELS]
            parameters.append(learn_parameters(sample.ndvi[:, pixels].T, species_ranges))

    canopy_dating = None
    if index is not None and calibration_set.sample.canopy is not None:
        canopy_dating = CanopyDating.from_sample(index, calibration_set.sample.canopy)

    return StandAgeModel(
        calibration_set.years,
        settings.growth,
        ranges,
        parameters,
        has_plantation_map=bool(settings.plantations.path),
        canopy_dating=canopy_dating,
    )


def _calibrate_ranges(
    calibration_set: CalibrationSet, defaults: Sequence[CoefficientRanges], robust: bool
) -> list[CoefficientRanges]:
    """Return the extremes of each species' reference curves, or with too few its `defaults`."""
    ranges = list(defaults)
    references = calibration_set.references
    if references is None:
        return ranges
    calibrates = ~references.held_out & (references.planting_year > 0)
    starts = np.where(calibrates, references.planting_year - calibration_set.years[0], -1)
    curves = fit_curves(references.series.ndvi.T, starts, robust)
    for species, name in enumerate(calibration_set.species_names):
        stands = (references.series.species == species) & ~np.isnan(curves.a)
        if stands.sum() < _MIN_REFERENCE_STANDS:
            log.warning(
                "Too few reference stands to calibrate %s: it keeps its ranges", name or "growth"
            )
            continue
        ranges[species] = CoefficientRanges(
            a=_extremes(curves.a[stands]), b=_extremes(curves.b[stands])
        )
    return ranges


def _extremes(coefficients: np.ndarray) -> tuple[float, float]:
    """Return the least and the greatest, rounded outwards to four decimals."""
    scaled = coefficients.astype(float) * 1e4
    return float(np.floor(scaled.min()) / 1e4), float(np.ceil(scaled.max()) / 1e4)
