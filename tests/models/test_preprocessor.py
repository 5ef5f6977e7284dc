import numpy as np
import pandas as pd
import torch

from palmap.core.calendar import Calendar
from palmap.core.samples import Samples
from palmap.models.preprocessor import Preprocessor


def test_features_are_whitened_across_bands():
    mixing = np.array([[1, 0, 0], [0.8, 0.6, 0], [0.5, 0.5, 0.7]])
    values = (mixing @ np.random.default_rng(0).normal(size=(4, 3, 2000)) * 0.1 + 0.3).astype("f")
    samples = Samples(values, np.arange(4), ("a", "b", "c"), pd.DataFrame(index=range(2000)))
    preprocessor = Preprocessor(samples.bands, Calendar(1, (0, 1, 2, 3)))
    preprocessor.fit(samples, whiten=True)
    spectra = preprocessor.prepare_series(samples).values.flatten(0, 1)
    np.testing.assert_allclose(spectra.mean(dim=0), 0, atol=1e-4)
    np.testing.assert_allclose(spectra.T.cov(), np.eye(3), atol=0.1)


def test_a_slot_is_valid_if_it_is_the_nearest_to_a_whole_observation():
    values = torch.tensor([[1, 1], [1, torch.nan], [torch.nan, torch.nan], [1, 1]])[:, :, None]
    preprocessor = Preprocessor("ab", Calendar(1, (0, 10, 20, 30, 40)))
    series = preprocessor(values, days=torch.tensor([2, 11, 19, 37]))
    assert series.valid.tolist() == [[True, False, False, False, True]]
