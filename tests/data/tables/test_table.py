"""The spellings of dates, text and numbers in a table's cells."""

import numpy as np
import pandas as pd
import pytest

from palmap.data.dates import parse_dates
from palmap.data.tables.table import read_table, write_table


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


def test_text_that_looks_like_a_formula_stays_text(tmp_path):
    labels = ["=1+1", "+a", "-b", "@c", "'=d", 'e,"f"', "-1"]
    write_table(tmp_path / "t.csv", pd.DataFrame({"label": labels, "value": -1.5}))
    lines = (tmp_path / "t.csv").read_text().split("\n")
    assert lines[1:6] == ["'=1+1,-1.5", "'+a,-1.5", "'-b,-1.5", "'@c,-1.5", "''=d,-1.5"]
    assert read_table(tmp_path / "t.csv", ["label"]).text("label").tolist() == labels


@pytest.mark.parametrize(
    "cells", ["36,739|3,534,331|12.5", "36.739|3.534.331|12,5", "36 739|3\xa0534\xa0331|12.5"]
)
def test_a_mark_that_can_only_part_thousands_is_read_so(tmp_path, cells):
    rows = "".join(f"1\t{cell}\n" for cell in cells.split("|"))
    (tmp_path / "t.tsv").write_text("id\tsize\n" + rows)
    sizes = read_table(tmp_path / "t.tsv", ["size"]).numbers("size")
    assert sizes.tolist() == [36_739, 3_534_331, 12.5]
