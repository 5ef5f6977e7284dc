"""How much the source and the new labels each count, when a model learns from both."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from palmap.core.samples import Samples
from palmap.models.encoders.forest import forest_inputs
from palmap.models.features import Preprocessor

_FAVOUR_THE_TARGET = "auto", "weighted_random"
# Target labels weigh as much together as the source's, but none more than this many of those.
_MOST_WEIGHT = 10
_NEIGHBOURS = 5  # samples of the source that each label has a say on


def weighted(strategy: str, features: Preprocessor, source: Samples, labels: Samples) -> Samples:
    """Join the samples, each label as often as it weighs. That suits every kind of model."""
    if strategy not in _FAVOUR_THE_TARGET or not len(source):
        return Samples.join([source, labels])
    weight = np.clip(round(len(source) / len(labels)), 1, _MOST_WEIGHT)
    kept = source.take(~_outvoted(features, source, labels))
    return Samples.join([kept, labels.take(np.arange(len(labels)).repeat(weight))])


def _outvoted(features: Preprocessor, source: Samples, labels: Samples) -> np.ndarray:
    """Mark the source's samples that more labels contradict than confirm.

    What looks like a crop on one continent may be savanna on another. No weight undoes that, as a
    model can fit both and leave the space between them to the source. A label contradicts its
    neighbours only if the source has its class, but not among them: else it just lies on a border.
    """
    nearest, classes = _nearest(features, source, labels), source.column("class")
    agree = classes[nearest] == labels.column("class")[:, None]
    contradicts = ~agree.any(axis=1) & labels.info["class"].isin(set(classes)).to_numpy()
    against, confirmed = (
        np.bincount(part.ravel(), minlength=len(source))
        for part in (nearest[contradicts], nearest[agree])
    )
    outvoted = against > confirmed
    # No class is dropped whole: a few labels cannot show that the region has none of it.
    return np.asarray(outvoted & ~pd.Series(outvoted).groupby(classes).transform("all"))


def _nearest(features: Preprocessor, source: Samples, labels: Samples) -> np.ndarray:
    """Return (label, neighbour) positions in the source, of which a part is held at a time."""
    own, rows = forest_inputs(features.series_of(labels)), np.arange(len(source))
    nearest, apart = np.empty((len(own), 0), np.intp), np.empty((len(own), 0))
    for run in source.chunks():
        apart = np.c_[apart, cdist(own, forest_inputs(features.series_of(source, rows[run])))]
        nearest = np.c_[nearest, np.tile(rows[run], (len(own), 1))]
        best = apart.argsort(axis=1, kind="stable")[:, :_NEIGHBOURS]
        nearest, apart = np.take_along_axis(nearest, best, 1), np.take_along_axis(apart, best, 1)
    return nearest
