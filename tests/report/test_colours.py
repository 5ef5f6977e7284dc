"""Colours that stand in one legend must stay apart for readers who lack one kind of cone."""

import numpy as np
import pytest
from matplotlib.colors import to_rgba_array
from scipy.spatial.distance import pdist
from skimage.color import rgb2lab

from palmap.core.legend import colours_for
from palmap.methods.forest_change import report as forest
from palmap.report.colours import species_colours

# Machado, Oliveira and Fernandes (2009), at full severity, for linear RGB.
VISIONS = {
    "usual": np.eye(3),
    "protan": [[0.152, 1.053, -0.205], [0.115, 0.786, 0.099], [-0.004, -0.048, 1.052]],
    "deutan": [[0.367, 0.861, -0.228], [0.280, 0.673, 0.047], [-0.012, 0.043, 0.969]],
    "tritan": [[1.256, -0.077, -0.179], [-0.078, 0.931, 0.148], [0.005, 0.691, 0.304]],
}
LEGENDS = {
    "land cover": colours_for(("plantation", "forest", "other")),
    "any classes": colours_for(tuple("abcdefg")),
    "species": list(species_colours("abcd").values()),
    "change": list(forest.CHANGE_COLOURS.values()),
}


@pytest.mark.parametrize("vision", VISIONS)
@pytest.mark.parametrize("legend", LEGENDS)
def test_colours_stay_apart(legend, vision):
    linear_rgb = to_rgba_array(LEGENDS[legend])[:, :3] ** 2.2
    perceived_rgb = (linear_rgb @ np.transpose(VISIONS[vision])).clip(0, 1) ** (1 / 2.2)
    assert pdist(rgb2lab(perceived_rgb)).min() > 12


def test_a_users_class_does_not_get_the_colour_of_a_mask():
    assert colours_for(("cloud", "buffer", "forest")) == colours_for(("a", "b", "forest"))
