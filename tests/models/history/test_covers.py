import numpy as np
import pandas as pd
import pytest

from palmap.core.errors import InputError
from palmap.core.legend import Legend
from palmap.core.samples import Samples
from palmap.models.history.covers import assign_covers
from palmap.models.history.phases import Cover


def forests_of(ndvi_by_class, forest_names=None):
    names = tuple(ndvi_by_class)
    values = np.float32(list(ndvi_by_class.values()))[None, None]
    samples = Samples(values, np.arange(1), ("ndvi",), pd.DataFrame({"class": names}))
    covers = assign_covers(Legend(names), samples, forest_names)
    return [name for name, cover in zip(names, covers, strict=True) if cover == Cover.FOREST]


def test_names_tell_which_classes_are_forest():
    forests = ["Forest", "peat_swamp_forest", "PrimaryForest", "Forêt", "hutan rawa"]
    others = ["non-forest", "NonForest", "deforestation", "forest plantation", "forestry", "crops"]
    assert forests_of(dict.fromkeys(forests + others, 0.8)) == forests


def test_without_such_a_name_only_a_closed_canopy_is_taken_for_forest(caplog):
    assert forests_of({"soy": 0.5, "pasture": 0.6}) == []
    assert not caplog.text
    assert forests_of({"1": 0.5, "2": 0.85, "3": 0.75}) == ["2"]
    assert "2 is taken for it" in caplog.text


def test_the_key_has_the_last_word():
    classes = {"forest": 0.8, "Cerrado": 0.6}
    assert forests_of(classes, ["cerrado"]) == ["Cerrado"]
    assert forests_of(classes, []) == []
    with pytest.raises(InputError, match=r"history\.forest names woods"):
        forests_of(classes, ["woods"])
