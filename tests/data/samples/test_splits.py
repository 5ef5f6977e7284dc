"""The spatial split into training and validation samples."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree

from palmap.data.samples.splits import spatial_split


def scattered(seed):
    """Return two samples at each of 3000 random places."""
    rng = np.random.default_rng(seed)
    places = pd.DataFrame(rng.random((3000, 2)), columns=["longitude", "latitude"])
    places["class"] = rng.choice(3, 3000, p=[0.6, 0.35, 0.05])
    places["group"] = places.index
    return pd.concat([places, places], ignore_index=True)


@pytest.mark.parametrize("seed", range(4))
def test_validation_is_a_fair_share_and_lies_apart(seed):
    info = scattered(seed)
    held_out = spatial_split(info, info["class"].to_numpy(), 0.2, seed)
    assert pd.Series(held_out).groupby(info["class"]).mean().between(0.12, 0.28).all()
    assert not set(info["group"][held_out]) & set(info["group"][~held_out])
    points = info[["longitude", "latitude"]].to_numpy()[:3000]
    neighbour = KDTree(points).query(points[held_out[:3000]], k=2)[1][:, 1]
    assert held_out[neighbour].mean() > 0.75  # it would be 0.2 in a split by point


def test_a_class_in_one_corner_reaches_both_sides():
    info = scattered(0)
    info.loc[info["class"] == 2, ["longitude", "latitude"]] *= 0.02
    held_out = spatial_split(info, info["class"].to_numpy(), 0.2, 0)
    assert 0.1 <= held_out[info["class"] == 2].mean() <= 0.5
    # The others keep their large cells.
    points = info[["longitude", "latitude"]].to_numpy()[:3000]
    far = held_out[:3000] & (points > 0.1).all(axis=1)
    assert held_out[KDTree(points).query(points[far], k=2)[1][:, 1]].mean() > 0.75


def test_a_split_by_group_ignores_where_they_lie():
    info = scattered(0)
    held_out = spatial_split(info, info["class"].to_numpy(), 0.2, 0, blocks=False)
    points = info[["longitude", "latitude"]].to_numpy()[:3000]
    assert held_out[KDTree(points).query(points[held_out[:3000]], k=2)[1][:, 1]].mean() < 0.3
    assert (held_out[:3000] == held_out[3000:]).all()


def test_without_coordinates_groups_stay_whole_and_a_lone_sample_trains():
    info = scattered(0).assign(longitude=np.nan, latitude=np.nan)
    info.loc[info["group"] == 7, "class"] = 9
    held_out = spatial_split(info, info["class"].to_numpy(), 0.2, 0)
    assert held_out.mean() == pytest.approx(0.2, abs=0.02) and not held_out[7]
    assert (held_out[:3000] == held_out[3000:]).all()
