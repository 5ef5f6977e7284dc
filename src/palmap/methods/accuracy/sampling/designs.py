"""The four sampling designs: which one the settings mean, its frame, and how it draws."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from palmap.core.errors import InputError
from palmap.methods.accuracy.sampling.allocation import plan_sample
from palmap.methods.accuracy.sampling.difference import DifferenceFrame, draw_comparison
from palmap.methods.accuracy.sampling.drawing import draw_at_random, draw_systematic
from palmap.methods.accuracy.sampling.frames import SamplingFrame, open_frame
from palmap.methods.accuracy.sampling.unit_index import UnitIndex
from palmap.methods.accuracy.settings import AccuracySettings


@dataclass(frozen=True, eq=False)
class DrawnSample:
    """The units that a design has selected, with the strata that they stand for.

    Attributes:
        design_name: One of `settings.DESIGNS`.
        strata: size, area_ha and code by stratum.
        units: tile, row, col, stratum and map of each unit; in a comparison, all the PRODUCTS.
        expected_half_width: The half-width that the 95 % interval of the overall accuracy should
            come to. None for a comparison.
    """

    design_name: str
    strata: pd.DataFrame
    units: pd.DataFrame
    expected_half_width: float | None = None

    @property
    def sample_sizes(self) -> pd.Series:
        """The number of units that were drawn from each stratum."""
        return self.units["stratum"].value_counts().reindex(self.strata.index, fill_value=0)


def choose_design(settings: AccuracySettings) -> str:
    """Return the name of the design that the settings state or imply."""
    compares_maps = settings.compare.broad or settings.compare.strict or settings.mills.path
    design_name = settings.design or ("difference" if compares_maps else "stratified")
    has_foreign_keys = settings.change.start if design_name == "difference" else compares_maps
    if has_foreign_keys:
        raise InputError(
            "The compare and mills keys belong to design=difference, and the change keys to the "
            "other designs. Leave out those that you do not mean."
        )
    return design_name


def open_design_frame(design_name: str, settings: AccuracySettings) -> SamplingFrame:
    """Open the sampling frame that a design draws from."""
    if design_name == "difference":
        return DifferenceFrame(settings.maps, settings.legend, settings.unit, settings.compare)
    return open_frame(settings.maps, settings.legend, settings.unit, settings.change)


def draw_units(
    index: UnitIndex, design_name: str, settings: AccuracySettings, rng: np.random.Generator
) -> DrawnSample:
    """Decide the sample size, allocate it to the strata, and select the units.

    Args:
        index: The counted sampling frame of this design.
        design_name: One of `settings.DESIGNS`.
        settings: Their size, goal, allocation, min_per_stratum and mills are read.
        rng: The source of randomness.
    """
    if design_name == "difference":
        regions, units = draw_comparison(index, settings, rng)
        return DrawnSample(design_name, regions, units)

    sample_size, allocation = plan_sample(index.strata, design_name, settings)
    sample_sizes = allocation.allocate(sample_size)
    stratum_names = list(index.strata.index)
    if design_name == "systematic":
        units = draw_systematic(index, sample_size, rng)
    elif design_name == "random":
        units = draw_at_random(index, [stratum_names], sample_sizes, rng)
    else:
        units = draw_at_random(index, [[name] for name in stratum_names], sample_sizes, rng)
    units = units.assign(map=units["stratum"])
    return DrawnSample(
        design_name, index.strata, units, allocation.expected_half_width(sample_sizes)
    )


def shuffle_units(sample: DrawnSample, rng: np.random.Generator) -> DrawnSample:
    """Put the units in a random order, so that any first part of them is a random sample too."""
    order = rng.permutation(len(sample.units))
    return replace(sample, units=sample.units.iloc[order].reset_index(drop=True))
