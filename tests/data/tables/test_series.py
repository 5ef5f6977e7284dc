"""However a series table was saved, it gives the same series, or an error that names its fault."""

import gzip

import numpy as np
import pandas as pd
import pytest

from palmap.core.errors import InputError
from palmap.data import text
from palmap.data.settings import DataSettings
from palmap.data.tables.series import read_series

HEADER = "sample_id,longitude,latitude,label,date,red,nir"
ROWS = [
    "2,-54.5,-24.25,Formação,2018-01-17,0.125,0.5",
    "2,-54.5,-24.25,Formação,2018-02-02,,0.25",
    "10,-54.75,-24.5,Pasture,2018-01-17,0.25,1.125",
]
CLEAN = "\n".join([HEADER, *ROWS]) + "\n"
FORMS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "mixed encodings": CLEAN.encode().replace("çã".encode(), "çã".encode("cp1252"), 1),
    "exponent": CLEAN.replace("\n10,", "\n1e+01,").encode(),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "gzip": gzip.compress(CLEAN.encode()),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "title and blank rows": ("Plots, by date\n\n" + CLEAN.replace("\n", "\n,,,,,,\n")).encode(),
    "spaces": CLEAN.replace(",", " , ").encode(),
    "aliases": CLEAN.replace(HEADER, "ID,Lon,LAT,Class,Date,RED,NIR").encode(),
    "any order": "\n".join([HEADER, *ROWS[::-1]]).encode(),
    "repeated row": (CLEAN + ROWS[0]).encode(),
    "NA": CLEAN.replace(",,", ",NA,").encode(),
    "day first": CLEAN.replace("2018-01-17", "17/01/2018")
    .replace("2018-02-02", "2/2/2018")
    .encode(),
    "decomposed accents": CLEAN.replace("ç", "c\u0327").encode(),
    "index column": "\n".join([f",{HEADER}", *(f"{i},{r}" for i, r in enumerate(ROWS))]).encode(),
}


def read(tmp_path, content):
    (tmp_path / "series.csv").write_bytes(content)
    return read_series(tmp_path / "series.csv", DataSettings())


@pytest.mark.parametrize("form", FORMS)
def test_however_it_was_saved(tmp_path, form):
    table = read(tmp_path, FORMS[form])
    assert table.bands == ("red", "nir")
    assert table.rows["sample_id"].tolist() == ["2", "2", "10"]
    np.testing.assert_array_equal(table.values, [[0.125, 0.5], [np.nan, 0.25], [0.25, 1.125]])
    assert table.rows["label"].tolist() == ["Formação", "Formação", "Pasture"]
    assert table.rows["latitude"].tolist() == [-24.25, -24.25, -24.5]
    assert table.dates.astype(str).tolist() == ["2018-01-17", "2018-02-02", "2018-01-17"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (HEADER.encode(), "no rows"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
        (gzip.compress(CLEAN.encode())[:-20], "truncated"),
        (CLEAN[:-14].encode(), "row 4: .* truncated"),
        (CLEAN.replace("date", "when").encode(), "no column date"),
        (CLEAN.replace("nir", "RED").encode(), "red twice"),
        (CLEAN.replace("1.125", "high").encode(), 'row 4: nir is "high"'),
        (CLEAN.replace("1.125", "inf").encode(), 'row 4: nir is "inf"'),
        (CLEAN.replace("1.125", "1,125").encode(), "row 4 has 8 cells"),
        (CLEAN.replace("Pasture", '"Pasture').encode(), "quotes"),
        (CLEAN.replace("2018-02-02", "2018-02-30").encode(), 'row 3: "2018-02-30" is not a date'),
        (CLEAN.replace("2018-02-02", "03/04/2018").encode(), "row 3: .*data.day_first"),
        (CLEAN.replace("2018-02-02", "2018-01-17").encode(), "row 3: sample 2 already has"),
        (CLEAN.replace("-24.5,", "112.5,").encode(), "row 4: .*swapped"),
    ],
)
def test_a_bad_table_names_its_fault(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_a_table_past_the_limit_is_refused_also_when_packed(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_TABLE_BYTES", 1000)
    with pytest.raises(InputError, match="the limit"):
        read(tmp_path, gzip.compress(CLEAN.encode() * 100))


@pytest.mark.parametrize("kind", ["xlsx", "parquet"])
def test_typed_tables_give_the_same_series(tmp_path, kind):
    clean = read(tmp_path, CLEAN.encode())
    frame = pd.read_csv(tmp_path / "series.csv", parse_dates=["date"])
    path = tmp_path / f"t.{kind}"
    if kind == "xlsx":
        frame.to_excel(path, startrow=2)
    else:
        frame[::-1].to_parquet(path)
    table = read_series(path, DataSettings())
    pd.testing.assert_frame_equal(table.rows, clean.rows)
    np.testing.assert_array_equal(table.values, clean.values)


def test_a_quality_column_masks_and_indices_are_derived(tmp_path):
    rows = [f"{row},{code}" for row, code in zip(ROWS, (4, 4, 9), strict=True)]
    table = read(tmp_path, "\n".join([f"{HEADER},SCL", *rows]).encode())
    assert table.bands == ("red", "nir")
    np.testing.assert_allclose(table.read(["ndvi"])[:, 0], [0.6, np.nan, np.nan])


def test_long_series_are_cut_into_their_full_years(tmp_path):
    months = np.arange("2001-01", "2003-04", dtype="datetime64[M]").astype("datetime64[D]")
    rows = [f"a,,,x,{date},{i},0" for i, date in enumerate(months)]
    table = read(tmp_path, "\n".join([HEADER, *rows]).encode())
    samples = table.cut_into_years(table.infer_calendar(None), ["red"], 0.75)
    assert samples.column("year").tolist() == [2001, 2002]
    assert samples.values[:, 0, 1].tolist() == list(range(12, 24))


def test_two_labels_in_one_year_are_refused(tmp_path):
    table = read(tmp_path, CLEAN.replace("Formação,2018-02", "Water,2018-02").encode())
    with pytest.raises(InputError, match='sample 2 has the label "Formação" and also "Water"'):
        table.cut_into_years(table.infer_calendar(None), table.bands, 0.75)
