"""One round of the field loop: learning from the labels so far, and choosing the next batch."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from palmap.core.samples import Samples
from palmap.data.labels.point_files import great_circle_metres
from palmap.methods.active_learning.strategies import choose
from palmap.models.palm import Palm

_STAND_INS = 200  # of each class


def stand_ins(model: Palm, pool: Samples, seed: int) -> Samples:
    """Label some of a pool with the model's own classes, in place of the source that it lacks."""
    order = np.random.default_rng(seed).permutation(len(pool))
    voted = (
        pd.DataFrame({"class": _votes(model, pool)}).iloc[order].groupby("class").head(_STAND_INS)
    )
    values = pool.read(voted.index.to_numpy())
    return Samples(values, pool.days, pool.bands, voted.reset_index(drop=True))


def uncontradicted(model: Palm, guessed: Samples, labels: Samples) -> Samples:
    """Drop stand-ins that may repeat an error: those most like a label that the model got wrong."""
    apart = cdist(
        *(model.features.series_of(part).values.flatten(1).cpu() for part in (guessed, labels))
    )
    nearest, voted, classes = apart.argmin(axis=1), _votes(model, labels), guessed.column("class")
    wrong = (voted != labels.column("class"))[nearest] & (voted[nearest] == classes)
    # No class is dropped whole: a few labels cannot show that the region has none of it.
    spared = pd.Series(wrong).groupby(classes).transform("all")
    far = pd.Series(apart.min(axis=1)).groupby(classes).rank(pct=True) > 0.5
    return guessed.take(~wrong | (spared & far).to_numpy())


def _votes(model: Palm, samples: Samples) -> np.ndarray:
    return np.array(model.legend.classes, dtype=object)[model.classify(samples).best.numpy()]


def next_batch(
    model: Palm,
    pool: Samples,
    asked: pd.DataFrame,
    strategy: str,
    count: int,
    metres: float,
    rng: np.random.Generator,
) -> Samples:
    """Choose points by their `uncertainty`, apart from each other and from those `asked`."""
    free = ~pool.info["sample_id"].isin(asked["sample_id"]).to_numpy()
    for point in asked.itertuples():
        free &= ~(great_circle_metres(point.longitude, point.latitude, pool.info) < max(metres, 1))
    pool = pool.take(free)
    info, ids = pool.info, pool.column("sample_id")

    def too_near(one: int) -> np.ndarray:
        apart = great_circle_metres(info.at[one, "longitude"], info.at[one, "latitude"], info)
        return np.asarray((apart < max(metres, 1)) | (ids == ids[one]))

    def inputs(which: np.ndarray) -> np.ndarray:
        return model.features.series_of(pool, which).values.flatten(1).cpu().numpy()

    scores = pool.column("uncertainty")
    return pool.take(choose(strategy, scores, inputs, count, rng, too_near))
