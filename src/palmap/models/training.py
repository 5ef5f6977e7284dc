"""Trains the stages of PALM in order."""

import logging
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from palmap.core.errors import InputError, listing
from palmap.core.legend import Legend
from palmap.core.limits import MAX_CLASSES
from palmap.core.maps import MISSING
from palmap.core.samples import Samples
from palmap.data.legends import build_legend, is_bare_soil
from palmap.data.settings import LegendSettings
from palmap.data.splits import spatial_split
from palmap.data.training_set import TrainingSet
from palmap.models.baum_welch import tune_hmm
from palmap.models.classifier import Classifier
from palmap.models.fine_tuning import fine_tune
from palmap.models.fitting import Fitter
from palmap.models.hmm import count_emissions, count_transitions, prior_hmm
from palmap.models.palm import Palm
from palmap.models.rbm import Rbm, pretrain
from palmap.models.settings import Recipe

log = logging.getLogger(__name__)

_FEW_SAMPLES = 5


def train_networks(
    data: TrainingSet, settings: LegendSettings, recipe: Recipe, fitter: Fitter
) -> tuple[Palm, Samples]:
    """Return a model without an HMM, and the samples that were held out for early stopping."""
    torch.manual_seed(recipe.seed)
    labelled = data.labelled
    legend = build_legend(labelled.column("class"), settings)
    counts = labelled.info["class"].value_counts()
    if len(rare := counts[counts < _FEW_SAMPLES]):
        log.warning("Classes with under %d samples: %s", _FEW_SAMPLES, listing(rare.index))
    soil, species = _filter_samples(labelled, legend, settings), _species_samples(data, legend)
    names = tuple(sorted(set(species.column("species")))) if recipe.species.enabled else ()
    if len(names) > MAX_CLASSES:
        raise InputError(
            f"The plantation samples have {len(names)} species ({listing(names)}), and the limit "
            f"is {MAX_CLASSES}. Merge some, or set species.enabled=false."
        )
    legend = replace(
        legend,
        bare_soil=legend.bare_soil if recipe.filter.enabled and len(soil) else None,
        species=names if len(names) > 1 else (),
    )
    pairwise = recipe.model.ensemble == "pairwise"
    model = Palm(labelled.bands, data.calendar, legend, recipe.model.hidden, pairwise)
    model.to(fitter.device)

    held_out = _split(labelled, "class", recipe)
    if not held_out.any():
        raise InputError(
            f"The {len(labelled)} labelled samples come from {labelled.info['group'].nunique()} "
            "places, too few to set any aside for validation. Label more places of each class."
        )
    seen = _pretraining_samples(labelled.take(~held_out), data.unlabelled, recipe)
    model.features.fit(seen, recipe.model.whiten)
    stack: list[Rbm] = []
    if recipe.pretrain.enabled:
        stack = pretrain(model.features.of(seen).flatten(1), model.hidden, recipe.pretrain, fitter)

    def fit(
        stage: str,
        classifier: Classifier,
        samples: Samples,
        classes: torch.Tensor,
        held: np.ndarray,
    ) -> None:
        classifier.network.fold(stack)
        series = model.features.of(samples)
        fine_tune(
            stage,
            classifier,
            series,
            classes.long(),
            torch.tensor(held),
            data.calendar.step,
            recipe,
            fitter,
        )

    fit("ensemble", model.ensemble, labelled, indices(labelled, "class", legend.classes), held_out)
    if model.filter is not None:
        # The same places stay held out, so that the figures on them cover the filter too.
        bare = torch.tensor(labelled.column("class")[soil] != legend.plantation)
        held = (
            held_out[soil]
            if len(bare[~held_out[soil]].unique()) == 2
            else np.zeros(len(soil), bool)
        )
        fit("filter", model.filter, labelled.take(soil), bare, held)
    if model.species is not None:
        classes = indices(species, "species", legend.species)
        fit("species", model.species, species, classes, _split(species, "species", recipe))
    return model.eval(), labelled.take(held_out)


def train_hmm(
    model: Palm, pool: Samples, validation: Samples, recipe: Recipe, fitter: Fitter
) -> None:
    """Give the model an HMM, and tune it if the unlabelled `pool` follows pixels through the years.

    It starts from the interpolated label maps. Without maps, transitions start from the stated
    prior, and emissions from the votes on the validation samples.
    """
    settings, names = recipe.hmm, model.legend.classes
    hmm = prior_hmm(len(names), settings.stay, settings.accuracy, model.ensemble.pairwise)
    symbols = by_year(pool, model.classify(pool).symbol)
    mapped = by_year(pool, indices(pool, "class", names))
    if (mapped != MISSING).any():
        hmm = count_emissions(mapped, symbols, count_transitions(mapped, hmm))
    else:
        truth = indices(validation, "class", names)
        hmm = count_emissions(truth, model.classify(validation).symbol, hmm)
    tuned = None
    if settings.fit is not False:
        tuned = tune_hmm(hmm, symbols.numpy(), settings, fitter)
    model.hmm, model.hmm_tuned = tuned or hmm, tuned is not None


def indices(samples: Samples, column: str, names: tuple[str, ...]) -> torch.Tensor:
    """Return the position in `names` of each sample's value, or MISSING."""
    found = pd.Index(names).get_indexer(samples.column(column))
    return torch.tensor(np.where(found < 0, MISSING, found), dtype=torch.uint8)


def by_year(samples: Samples, values: torch.Tensor) -> torch.Tensor:
    """Arrange a value for each pixel-year as (year, sample), with MISSING in the holes."""
    year, sample = samples.positions()
    shape = int(year.max(initial=0)) + 1, int(sample.max(initial=-1)) + 1
    table = torch.full(shape, MISSING, dtype=torch.uint8)
    table[year, sample] = values
    return table


def _split(samples: Samples, column: str, recipe: Recipe) -> np.ndarray:
    share = recipe.trainer.validation_share
    return spatial_split(samples.info, samples.column(column), share, recipe.seed)


def _pretraining_samples(training: Samples, unlabelled: Samples, recipe: Recipe) -> Samples:
    usable = np.flatnonzero(unlabelled.observed())
    drawn = np.random.default_rng(recipe.seed).permutation(usable)[: recipe.pretrain.unlabelled]
    return Samples.join([training, unlabelled.take(drawn)])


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
