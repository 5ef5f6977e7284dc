import pytest

from tests.builders import palmap


def test_describes_a_cube_and_its_problems(estate, tmp_path, capsys):
    cube = estate.write_cube(tmp_path / "counts", lambda values: values * 1e4)
    assert palmap("inspect", f"data.path={cube}", "data.year_start=7") == 0
    text = capsys.readouterr().out
    for fact in ("24 rows by 24 columns", "EPSG:32749", "138, 2001-01-01 to 2006-12-19",
                 "bands: red, nir", "years: 2001 to 2005", "not mapped: 2000, 2006",
                 "set data.scale"):  # fmt: skip
        assert fact in text
    assert float(text.split("% valid")[0].split()[-1]) == pytest.approx(70, abs=2)


def test_describes_a_table(series, capsys):
    assert palmap("inspect", f"data.path={series}") == 0
    text = capsys.readouterr().out
    assert "samples: 144" in text and "oil palm 24, rubber 16" in text and "problems: none" in text
