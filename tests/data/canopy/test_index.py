import numpy as np
import pandas as pd
import pytest

from palmap.core.samples import Samples
from palmap.data.canopy.index import choose_index, known_index

HAS_TREES = np.arange(200) < 120


def samples_of(**means):
    """Return 200 samples of four dates, from each band's mean under trees and in the open."""
    rng = np.random.default_rng(0)
    layers = [np.where(HAS_TREES, *pair) + rng.normal(0, 0.3, (4, 200)) for pair in means.values()]
    values = np.stack(layers, axis=1).astype("float32")
    return Samples(values, np.arange(4), tuple(means), pd.DataFrame(index=range(200)))


@pytest.mark.parametrize(
    ("bands", "name"),
    [
        ("red nir swir1 swir2 ndvi", "NBR"),
        ("red nir_narrow swir1", "NDMI"),
        ("red nir evi", "NDVI"),
        ("evi", "EVI"),
    ],
)
def test_short_wave_infrared_is_preferred(bands, name):
    assert known_index(bands.split()).name == name


@pytest.mark.parametrize(
    "means", [{"vv": (-8, -8.5), "vh": (-14, -18)}, {"vh": (-18, -14)}, {"ndvi": (8500, 5000)}]
)
def test_any_other_band_is_scaled_so_that_a_clearing_is_a_fall_of_the_usual_depth(means):
    samples = samples_of(**means)
    index = choose_index(samples, HAS_TREES, ~HAS_TREES)
    assert index.bands == (list(means)[-1],)
    values = index.of_samples(samples)
    assert values[HAS_TREES].mean() - values[~HAS_TREES].mean() == pytest.approx(0.3, abs=0.01)


def test_without_a_contrast_there_is_no_index():
    assert choose_index(samples_of(vh=(-14, -14)), HAS_TREES, np.zeros(200, bool)) is None
