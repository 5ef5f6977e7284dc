"""How much the source and the new labels each count, when a model learns from both."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from palmap.core.samples import Samples
from palmap.models.encoders.forest import forest_inputs
from palmap.models.preprocessor import Preprocessor

_STRATEGIES_THAT_WEIGH = "auto", "weighted_random"
# Target labels weigh as much together as the source's, but none more than this many of those.
_MAX_WEIGHT = 10
_NEIGHBOURS = 5  # samples of the source that each label has a say on


def weighted_samples(
    strategy: str, preprocessor: Preprocessor, source: Samples, labels: Samples
) -> Samples:
    """Return the samples to train on, with each label repeated as often as it weighs.

    Repetition suits every kind of model.

    Args:
        strategy: The paper's strategies count every sample once.
        preprocessor: Gives the space in which samples are compared.
        source: The source region's samples, with a column `class`.
        labels: The target's labelled samples, which must share the source's array.
    """
    if strategy not in _STRATEGIES_THAT_WEIGH or not len(source):
        return Samples.join([source, labels])
    weight = np.clip(round(len(source) / len(labels)), 1, _MAX_WEIGHT)
    trusted_source = source.take(~_outvoted(preprocessor, source, labels))
    return Samples.join([trusted_source, labels.take(np.arange(len(labels)).repeat(weight))])


def _outvoted(preprocessor: Preprocessor, source: Samples, labels: Samples) -> np.ndarray:
    """Mark the source's samples that more labels contradict than confirm.

    What looks like a crop on one continent may be savanna on another. No weight undoes that, as a
    model can fit both and leave the space between them to the source. A label contradicts its
    neighbours only if the source has its class, but not among them: else it just lies on a border.
    """
    neighbours = _nearest_in_source(preprocessor, source, labels)
    source_classes = source.column("class")
    agrees = source_classes[neighbours] == labels.column("class")[:, None]
    source_has_class = labels.info["class"].isin(set(source_classes)).to_numpy()
    contradicts = ~agrees.any(axis=1) & source_has_class
    contradictions = np.bincount(neighbours[contradicts].ravel(), minlength=len(source))
    confirmations = np.bincount(neighbours[agrees], minlength=len(source))
    outvoted = contradictions > confirmations
    # No class is dropped whole: a few labels cannot show that the region has none of it.
    whole_class_outvoted = pd.Series(outvoted).groupby(source_classes).transform("all")
    return np.asarray(outvoted & ~whole_class_outvoted)


def _nearest_in_source(preprocessor: Preprocessor, source: Samples, labels: Samples) -> np.ndarray:
    """Return (label, neighbour) positions in the source, which is read a chunk at a time."""
    label_inputs = forest_inputs(preprocessor.prepare_series(labels))
    neighbours = np.empty((len(labels), 0), np.intp)
    distances = np.empty((len(labels), 0))
    for chunk in source.chunks():
        rows = np.arange(len(source))[chunk]
        source_inputs = forest_inputs(preprocessor.prepare_series(source, rows))
        distances = np.c_[distances, cdist(label_inputs, source_inputs)]
        neighbours = np.c_[neighbours, np.tile(rows, (len(labels), 1))]
        nearest = distances.argsort(axis=1, kind="stable")[:, :_NEIGHBOURS]
        neighbours = np.take_along_axis(neighbours, nearest, 1)
        distances = np.take_along_axis(distances, nearest, 1)
    return neighbours
