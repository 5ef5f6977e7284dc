import numpy as np
import pytest

from palmap.core.changes import CHANGE_CLASSES_WITH_PLANTATIONS
from palmap.core.maps import MISSING
from palmap.methods.forest_change.change import ForestChange, split_by_plantations


@pytest.mark.parametrize(
    ("forest", "plantation_map", "loss_types", "gain_types", "overall"),
    [
        ("110011", "...PPP", "03000", "00020", "forest to plantation"),
        ("110011", "PPPPPP", "02000", "00020", "other plantation"),
        ("110011", "......", "01000", "00010", "stable forest"),
        ("111000", "..PPPP", "00300", "00000", "forest to plantation"),
        ("101101", "?????P", "30020", "02002", "forest to plantation"),
        ("111111", "?????P", "00000", "00000", "other plantation"),
    ],
)
def test_a_plantation_map_tells_clearing_from_harvest(
    forest, plantation_map, loss_types, gain_types, overall
):
    """A character is a year. The map shows a plantation (P), none (.), or has no layer (?)."""
    extent = np.array(list(forest))[:, None, None] == "1"
    symbols = np.array(list(plantation_map))
    species = np.where(symbols == "P", 0, MISSING)[:, None, None]
    change = split_by_plantations(ForestChange.from_extent(extent), species, symbols != "?")
    assert "".join(map(str, change.loss_type.ravel())) == loss_types
    assert "".join(map(str, change.gain_type.ravel())) == gain_types
    assert CHANGE_CLASSES_WITH_PLANTATIONS[change.change_class.item()] == overall
