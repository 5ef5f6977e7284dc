"""Stand-ins for a source whose samples are not at hand: the pool, labelled by the first model.

A model that learnt from a few new labels alone would forget all else.
"""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from palmap.core.samples import Samples
from palmap.methods.active_learning.strategies import predicted_classes
from palmap.models.palm import Palm

_STAND_INS_PER_CLASS = 200


def draw_stand_ins(model: Palm, samples: Samples, seed: int) -> Samples:
    """Return some samples of each class that the model predicts, with that as their `class`.

    Args:
        model: The one that the loop starts from.
        samples: A random part of the pool.
        seed: Of the draw.
    """
    predictions = pd.DataFrame({"class": predicted_classes(model, samples)})
    shuffled = predictions.iloc[np.random.default_rng(seed).permutation(len(samples))]
    drawn = shuffled.groupby("class").head(_STAND_INS_PER_CLASS)
    values = samples.read(drawn.index.to_numpy())
    return Samples(values, samples.days, samples.bands, drawn.reset_index(drop=True))


def without_contradicted(model: Palm, stand_ins: Samples, labels: Samples) -> Samples:
    """Drop the stand-ins that may repeat an error: those nearest to a label that the model missed.

    Args:
        model: The one that labelled the stand-ins.
        stand_ins: With the model's `class`.
        labels: The user's points, with their true `class`.
    """
    distances = cdist(
        model.features.prepare_series(stand_ins).values.flatten(1).cpu(),
        model.features.prepare_series(labels).values.flatten(1).cpu(),
    )
    nearest_label = distances.argmin(axis=1)
    predicted = predicted_classes(model, labels)
    classes = stand_ins.column("class")
    is_missed = predicted != labels.column("class")
    repeats_error = is_missed[nearest_label] & (predicted[nearest_label] == classes)
    # No class is dropped whole: a few labels cannot show that the region has none of it.
    whole_class_in_error = pd.Series(repeats_error).groupby(classes).transform("all")
    in_farther_half = pd.Series(distances.min(axis=1)).groupby(classes).rank(pct=True) > 0.5
    return stand_ins.take(~repeats_error | (whole_class_in_error & in_farther_half).to_numpy())
