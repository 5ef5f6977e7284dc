"""The spellings of dates, text and numbers in a table's cells."""

import pandas as pd
import pytest

from palmap.data.tables.table import read_table, write_table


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
