import numpy as np
import pytest
import torch
from sklearn.ensemble import ExtraTreesClassifier, RandomForestClassifier

from palmap.models.encoders import EncoderSpec
from palmap.models.encoders.forest import forest_inputs
from tests.models.builders import DAYS, wave_series


@pytest.mark.parametrize(
    ("name", "reference_class"),
    [("forest", RandomForestClassifier), ("extra_trees", ExtraTreesClassifier)],
)
def test_a_forest_from_its_arrays_equals_scikit_learn(name, reference_class):
    series = wave_series()
    spec = EncoderSpec(name, {"trees": 7})
    grown = spec.build(DAYS, bands=2, members=2, outputs=3)
    targets = torch.randint(-1, 3, (2, 200))
    grown.grow(series[:200], targets, balance=0, seed=5)
    loaded = spec.build(DAYS, bands=2, members=2, outputs=3)
    loaded.load_state_dict(grown.state_dict())

    inputs = forest_inputs(series)
    for logits, member_targets in zip(loaded(series), targets.numpy(), strict=True):
        is_used = member_targets >= 0
        reference = reference_class(7, random_state=5)
        reference.fit(inputs[:200][is_used], member_targets[is_used])
        shares = (logits.exp().T - 0.5) / 7
        np.testing.assert_allclose(shares, reference.predict_proba(inputs), atol=1e-6)


@pytest.mark.parametrize(("column", "value"), [(0, 10**6), (1, 0), (2, 10**6)])
def test_nodes_that_form_no_trees_are_refused(column, value):
    forest = EncoderSpec("forest", {"trees": 2}).build(DAYS, bands=2, members=1, outputs=2)
    forest.grow(wave_series(), torch.randint(2, (1, 300)), balance=0, seed=0)
    forest.nodes[0, column] = value
    with pytest.raises(ValueError, match="do not form trees"):
        forest.load_state_dict(forest.state_dict())
