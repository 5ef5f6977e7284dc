"""Which classifiers a model has, what each learns from, and what is held out from it."""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from palmap.core.errors import InputError, format_list
from palmap.core.legend import Legend
from palmap.core.limits import MAX_CLASSES
from palmap.core.samples import Samples
from palmap.data.labels.legends import build_legend, is_bare_soil
from palmap.data.samples.splits import spatial_split
from palmap.data.samples.training_set import TrainingSet
from palmap.data.settings import LegendSettings
from palmap.models.sample_tables import class_indices
from palmap.models.settings import TrainingConfig

log = logging.getLogger(__name__)


class TrainingTask(NamedTuple):
    """One classifier's samples, the class of each, and whether it is for validation."""

    samples: Samples
    classes: torch.Tensor
    held_out: np.ndarray


def plan_tasks(
    data: TrainingSet, settings: LegendSettings, recipe: TrainingConfig
) -> tuple[Legend, dict[str, TrainingTask]]:
    """Return the legend, and a lesson for the ensemble and perhaps the filter and the species."""
    labelled = data.labelled
    legend = build_legend(labelled.column("class"), settings)
    main = _lesson(labelled, "class", legend.classes, recipe)
    if not main.held_out.any():
        raise InputError(
            f"The {len(labelled)} labelled samples come from {labelled.info['group'].nunique()} "
            "places, too few to set any aside for validation. Label more places of each class."
        )
    lessons = {"ensemble": main}

    soil = _filter_samples(labelled, legend, settings)
    if recipe.filter.enabled and len(soil):
        # The same places stay held out, so that the figures on them cover the filter too.
        bare, held = labelled.column("class")[soil] != legend.plantation, main.held_out[soil]
        held &= len(set(bare[~held])) == 2
        lessons["filter"] = TrainingTask(labelled.take(soil), torch.tensor(bare).long(), held)
    else:
        legend = replace(legend, bare_soil=None)

    species = _species_samples(data, legend)
    names = tuple(sorted(set(species.column("species")))) if recipe.species.enabled else ()
    if len(names) > MAX_CLASSES:
        raise InputError(
            f"The plantation samples have {len(names)} species ({format_list(names)}), and the limit "
            f"is {MAX_CLASSES}. Merge some, or set species.enabled=false."
        )
    if len(names) > 1:
        legend = replace(legend, species=names)
        lessons["species"] = _lesson(species, "species", names, recipe)
    return legend, lessons


def _lesson(
    samples: Samples, column: str, names: tuple[str, ...], recipe: TrainingConfig
) -> TrainingTask:
    share, blocks = recipe.trainer.validation_share, recipe.trainer.split == "block"
    held_out = spatial_split(samples.info, samples.column(column), share, recipe.seed, blocks)
    return TrainingTask(samples, class_indices(samples, column, names).long(), held_out)


def _filter_samples(labelled: Samples, legend: Legend, settings: LegendSettings) -> np.ndarray:
    """Return the positions of the plantation and bare-soil samples, or none if either is absent."""
    classes = labelled.column("class")
    planted = classes == legend.plantation
    bare = is_bare_soil(labelled.column("label"), settings) & (classes == legend.bare_soil)
    if planted.any() and bare.any():
        return np.flatnonzero(planted | bare)
    if settings.bare_soil:
        log.warning("No bare-soil filter: it needs samples of plantation and of legend.bare_soil")
    return np.arange(0)


def _species_samples(data: TrainingSet, legend: Legend) -> Samples:
    """Take species from the plantation map, a species column, or the plantation class's types."""
    if len(data.species):
        return data.species
    planted = data.labelled.take(data.labelled.column("class") == legend.plantation)
    if not (planted.column("species") != "").any():
        planted = planted.assign({"species": planted.column("label")})
    return planted.take(planted.column("species") != "")
