import numpy as np
import pytest

from palmap.data.canopy.index import known_index
from palmap.models.history.model import prior_history_model
from palmap.models.history.phases import Cover


@pytest.fixture
def history_model():
    """The prior for the classes forest, plantation, and two of open land."""
    covers = Cover.FOREST, Cover.PLANTATION, Cover.OPEN, Cover.OPEN
    return prior_history_model(covers, [0, -0.05, -0.2, -0.4], known_index(["nbr"]))


@pytest.fixture
def records():
    """Four years of 40 pixels, as (year, class, pixel) probabilities and a (year, pixel) index."""
    rng = np.random.default_rng(0)
    probabilities = rng.dirichlet(np.full(4, 0.3), (4, 40)).swapaxes(1, 2).astype("float32")
    canopy = rng.choice([0, 0, -0.15, -0.35], (4, 40)) + rng.normal(0, 0.02, (4, 40))
    canopy[2, :5] = np.nan
    probabilities[1, :, 5:10] = np.nan
    return probabilities, canopy.astype("float32")
