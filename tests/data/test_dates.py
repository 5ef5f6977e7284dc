"""The spellings of dates, text and numbers in a table's cells."""

import numpy as np
import pytest

from palmap.data.dates import parse_dates


@pytest.mark.parametrize(
    "spelling",
    ["2018-03-14", "2018/3/14", "20180314", "14.03.2018", "3/14/18", "14 March 2018",
     "Mar 14, 2018", "14-Mar-18", "2018-03-14T10:00:00Z", "2018-03-14 00:00", "A2018073", "43173",
     "X2018.03.14"],
)  # fmt: skip
def test_date_spellings(spelling):
    assert parse_dates([spelling], None, str)[0] == np.datetime64("2018-03-14")


def test_day_first_settles_an_unclear_date():
    assert str(parse_dates(["03/04/2018"], True, str)[0]) == "2018-04-03"
    assert str(parse_dates(["03/04/2018"], False, str)[0]) == "2018-03-04"
