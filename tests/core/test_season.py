import numpy as np
import pytest

from palmap.core.errors import InputError
from palmap.core.season import Season


def test_a_season_may_cross_the_new_year():
    dates = np.array(["2003-11-14", "2003-11-15", "2004-02-29", "2004-03-01"], "datetime64[D]")
    assert Season.parse(["11-15", "2"]).years(dates).tolist() == [0, 2003, 2003, 0]
    assert Season.parse(["3", "4"]).years(dates).tolist() == [0, 0, 0, 2004]
    assert Season.parse(None, 3).years(dates).tolist() == [2003, 2003, 2003, 2004]
    for ends in (["3"], ["13", "2"], ["02-30", "4"], ["March", "April"]):
        with pytest.raises(InputError, match="two months"):
            Season.parse(ends)
