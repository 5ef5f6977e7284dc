"""Plans the classifiers of a model: what each learns from, and what is held out from it."""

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
    """The labelled samples of one classifier, and their split.

    Attributes:
        samples: Both sides of the split.
        classes: (sample,) int64, the index of each sample's class among the classifier's.
        held_out: (sample,) bool, true for validation.
    """

    samples: Samples
    classes: torch.Tensor
    held_out: np.ndarray

    def training_samples(self) -> Samples:
        """Return the samples that the classifier learns from."""
        return self.samples.take(~self.held_out)

    def validation_samples(self) -> Samples:
        """Return the samples that are held out."""
        return self.samples.take(self.held_out)

    def can_validate(self) -> bool:
        """Tell whether two classes or more are held out, without which no loss means anything."""
        return len(self.classes[torch.tensor(self.held_out)].unique()) >= 2


def plan_tasks(
    training_set: TrainingSet, legend_settings: LegendSettings, settings: TrainingConfig
) -> tuple[Legend, dict[str, TrainingTask]]:
    """Decide which classifiers the model gets, and split the samples of each.

    Args:
        training_set: The labelled pixel-years, and those of the plantation map's species.
        legend_settings: Say which classes are plantation and bare soil.
        settings: Give the split, the seed, and the switches of the filter and the species.

    Returns:
        The model's legend, and the tasks by stage: "ensemble", then "filter" and "species" if they
        are enabled and have samples. The legend has bare soil and species only in that case.
    """
    labelled = training_set.labelled
    legend = build_legend(labelled.column("class"), legend_settings)
    tasks = {"ensemble": _split_task(labelled, "class", legend.classes, settings)}
    if not tasks["ensemble"].held_out.any():
        raise InputError(
            f"The {len(labelled)} labelled samples come from {labelled.info['group'].nunique()} "
            "places, too few to set any aside for validation. Label more places of each class."
        )

    filter_rows = _find_filter_rows(labelled, legend, legend_settings)
    if settings.filter.enabled and len(filter_rows):
        tasks["filter"] = _filter_task(tasks["ensemble"], filter_rows, legend)
    else:
        legend = replace(legend, bare_soil=None)

    species_samples = _species_samples(training_set, legend)
    species = _species_names(species_samples) if settings.species.enabled else ()
    if len(species) > 1:
        legend = replace(legend, species=species)
        tasks["species"] = _split_task(species_samples, "species", species, settings)
    return legend, tasks


def _split_task(
    samples: Samples, column: str, names: tuple[str, ...], settings: TrainingConfig
) -> TrainingTask:
    """Return the task of learning one column, with whole places held out."""
    share = settings.trainer.validation_share
    by_blocks = settings.trainer.split == "block"
    held_out = spatial_split(samples.info, samples.column(column), share, settings.seed, by_blocks)
    return TrainingTask(samples, class_indices(samples, column, names).long(), held_out)


def _find_filter_rows(
    labelled: Samples, legend: Legend, legend_settings: LegendSettings
) -> np.ndarray:
    """Return the positions of the plantation and bare-soil samples, or none if either is absent."""
    classes = labelled.column("class")
    is_plantation = classes == legend.plantation
    is_bare = is_bare_soil(labelled.column("label"), legend_settings)
    is_bare = is_bare & (classes == legend.bare_soil)
    if is_plantation.any() and is_bare.any():
        return np.flatnonzero(is_plantation | is_bare)
    if legend_settings.bare_soil:
        log.warning("No bare-soil filter: it needs samples of plantation and of legend.bare_soil")
    return np.arange(0)


def _filter_task(ensemble_task: TrainingTask, rows: np.ndarray, legend: Legend) -> TrainingTask:
    """Return the task of telling bare soil (1) from plantation (0), on some ensemble samples."""
    samples = ensemble_task.samples.take(rows)
    is_bare = samples.column("class") != legend.plantation
    # The same places stay held out, so that the figures on them cover the filter too.
    held_out = ensemble_task.held_out[rows]
    if len(set(is_bare[~held_out])) < 2:  # unless that leaves training without one of the two
        held_out = np.zeros_like(held_out)
    return TrainingTask(samples, torch.tensor(is_bare).long(), held_out)


def _species_samples(training_set: TrainingSet, legend: Legend) -> Samples:
    """Take species from the plantation map, a species column, or the plantation class's types."""
    if len(training_set.species):
        return training_set.species
    labelled = training_set.labelled
    plantations = labelled.take(labelled.column("class") == legend.plantation)
    if not (plantations.column("species") != "").any():
        plantations = plantations.assign({"species": plantations.column("label")})
    return plantations.take(plantations.column("species") != "")


def _species_names(samples: Samples) -> tuple[str, ...]:
    names = tuple(sorted(set(samples.column("species"))))
    if len(names) > MAX_CLASSES:
        raise InputError(
            f"The plantation samples have {len(names)} species ({format_list(names)}), and the "
            f"limit is {MAX_CLASSES}. Merge some, or set species.enabled=false."
        )
    return names
