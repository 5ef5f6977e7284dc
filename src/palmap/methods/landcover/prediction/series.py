"""Predictions for a series table."""

import numpy as np
import pandas as pd
import torch

from palmap.core.samples import Samples
from palmap.methods.landcover.species import species_by_year
from palmap.models.crf import Crf
from palmap.models.hmm import Hmm, decode
from palmap.models.palm import Palm, Votes
from palmap.models.sample_tables import arrange_by_year, names_at, prediction_table


def classify_points(model: Palm, samples: Samples, source: object) -> Votes:
    model.features.check_scale(samples.values, source)
    return model.classify(samples, needs_species=torch.ones(len(samples), dtype=torch.bool))


def finish_points(
    model: Palm, samples: Samples, votes: Votes, smoother: Hmm | Crf | None
) -> pd.DataFrame:
    """Return a row a sample and year. Samples of several years go through the smoother."""
    year, sample = samples.year_and_sample_indices()
    best, probabilities = votes.best.numpy().copy(), votes.probabilities.numpy().copy()
    several = np.bincount(sample)[sample] > 1
    if smoother is not None and several.any():
        if isinstance(smoother, Crf):
            decoded = smoother.decode(
                arrange_by_year(samples, votes.probabilities).to(model.device)
            )
        else:
            decoded = decode(
                smoother, arrange_by_year(samples, votes.symbol).to(smoother.initial.device)
            )
        classes, posteriors = (part.cpu() for part in decoded)
        best[several] = classes.numpy()[year, sample][several]
        probabilities[:, several] = posteriors.numpy()[year, :, sample][several].T
    table = prediction_table(samples, model.legend.classes, best, probabilities)
    if model.species is not None:
        plantation = model.legend.plantation_index
        species, voted, final = (
            arrange_by_year(samples, part).numpy()
            for part in (votes.species, votes.best, torch.as_tensor(best))
        )
        carried = species_by_year(final == plantation, voted, species, plantation)
        table.insert(3, "species", names_at(carried[year, sample], model.legend.species))
    return table
