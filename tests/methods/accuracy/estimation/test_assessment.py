import numpy as np
import pandas as pd
import pytest

from tests.methods.accuracy.tables import assessed, from_counts

COUNTS = [[40, 5], [4, 30]]


def test_a_class_that_only_the_reference_has_gets_an_area(tmp_path):
    found = assessed(
        tmp_path, *from_counts(tmp_path, list("abc"), [[40, 5, 5], [4, 30, 0]], [60, 40])
    )
    assert found.table.loc[("area_as_size", "c"), "estimate"] == pytest.approx(6)
    assert found.table.loc[("producers_accuracy", "c"), "estimate"] == 0
    assert "No user's accuracy for c: 0 samples" in found.notes


def test_one_sample_gives_no_interval_of_zero_width(tmp_path):
    counts = [[40, 5, 0], [4, 30, 0], [0, 0, 1]]
    found = assessed(tmp_path, *from_counts(tmp_path, list("abc"), counts, [50, 30, 20]))
    errors = found.table["standard_error"]
    assert (errors > 0).all() and "c have 1 sample each" in found.notes
    assert errors["users_accuracy", "c"] == 0.5 and errors["area_proportion", "c"] == 0.2 * 0.5


def test_a_stratum_without_samples_is_left_out_if_small_and_else_refused(tmp_path, refused):
    counts = [[40, 5, 0], [4, 30, 0]]
    found = assessed(tmp_path, *from_counts(tmp_path, list("abc"), counts, [600, 395, 5]))
    assert "c have 0 samples, and are 0.50% of the area" in found.notes
    assert found.table.loc["area_as_size", "estimate"].sum() == pytest.approx(995)
    assert np.isnan(found.table.loc[("area_as_size", "c"), "estimate"])
    inputs = from_counts(tmp_path, list("abc"), counts, [600, 300, 100])
    assert "c have 0 samples, and are 10.00%" in refused("assess", *inputs)
    found = assessed(tmp_path, *inputs, "design=random")
    assert found.json["estimator"] == "post-stratified" and "c (0)" in found.notes
    assert found.table.loc["area_as_size", "estimate"].sum() == pytest.approx(1000)


def test_spellings_blanks_repeats_and_spreadsheet_forms_give_the_clean_result(tmp_path):
    inputs = from_counts(tmp_path, ["Old forest", "2"], COUNTS, [60, 40])
    clean, rows = assessed(tmp_path, *inputs), pd.read_csv(tmp_path / "s.csv", dtype=str)
    rows["reference"] = rows["reference"].replace({"Old forest": " old  FOREST", "2": "2.0"})
    rows.loc[0, "map"] = "old_forest"
    blank = rows.head(3).assign(reference=["", "NA", " "]).set_axis([100, 101, 102])
    rows = pd.concat([rows, rows.tail(2), blank]).rename(columns=str.upper)
    rows.to_csv(tmp_path / "s.csv", sep=";", encoding="utf-16", index_label="ID")
    (tmp_path / "h.csv").write_text("Sizes\n\nStratum;Size\nOld forest;60,0\n2,0;40\nTotal;100\n")
    found = assessed(tmp_path, *inputs)
    pd.testing.assert_frame_equal(found.table, clean.table)
    assert found.json["left_out"] == {"unlabelled": 3, "duplicate": 2}
    rows.to_excel(tmp_path / "s.xlsx", index_label="ID")
    found = assessed(tmp_path, f"samples.path={tmp_path}/s.xlsx", inputs[1])
    pd.testing.assert_frame_equal(found.table, clean.table)


@pytest.mark.parametrize(
    ("samples", "strata", "message"),
    [
        ("id,map,reference\n1,a,a\n2,b,b\n1,a,b\n", "a,1\nb,1", "row 2 and row 4 are one sample"),
        ("map,reference\na,\nb,\n", "a,1\nb,1", "0 usable samples, and 2 unlabelled"),
        ("map,verdict\na,a\nb,b\n", "a,1\nb,1", "samples.column"),
        ("id,reference\n1,a\n2,b\n", "a,1\nb,1", "no column map"),
        ("map,reference\na,a\nb,b\nc,c\n", "a,1\nb,1", "the strata c, and sizes"),
        ("map,reference\na,x\nb,y\n", "a,1\nb,1", "no class is in both"),
        ("map,reference\na,a\nb,b\n", "a,1\nb,-1", "row 3: a size cannot be negative"),
        ("map,reference\na,a\nb,b\n", "a,1\nb,1\nA,2", "the strata A twice"),
        ("map,reference\na,a\nb,b\n", "a,0\nb,0", "no stratum has a size"),
        ("map,reference\na,a\nb,b\n", None, "sizes are not known"),
    ],
)
def test_a_sample_that_cannot_be_assessed_is_refused(tmp_path, refused, samples, strata, message):
    (tmp_path / "s.csv").write_text(samples)
    (tmp_path / "h.csv").write_text(f"stratum,size\n{strata}\n")
    sizes = [f"strata.path={tmp_path}/h.csv"] * bool(strata)
    assert message in refused("assess", f"samples.path={tmp_path}/s.csv", *sizes)


def test_names_stay_text_in_the_page_and_the_table(tmp_path):
    found = assessed(tmp_path, *from_counts(tmp_path, ["<b>x</b>", "=1+1"], COUNTS, [60, 40]))
    assert "<b>x" not in found.page and "&lt;b&gt;x" in found.page and "<line" in found.page
    assert ("f1", "'=1+1") in found.table.index
