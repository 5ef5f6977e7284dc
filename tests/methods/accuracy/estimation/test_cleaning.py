import pandas as pd

from tests.methods.accuracy.runs import run_assess, write_error_matrix


def test_spellings_blanks_repeats_and_spreadsheet_forms_give_the_clean_result(tmp_path):
    samples, strata = write_error_matrix(
        tmp_path, ["Old forest", "2"], [[40, 5], [4, 30]], [60, 40]
    )
    expected = run_assess(tmp_path, samples, strata).table

    rows = pd.read_csv(tmp_path / "s.csv", dtype=str)
    rows["reference"] = rows["reference"].replace({"Old forest": " old  FOREST", "2": "2.0"})
    rows.loc[0, "map"] = "old_forest"
    unlabelled = rows.head(3).assign(reference=["", "NA", " "]).set_axis([100, 101, 102])
    rows = pd.concat([rows, rows.tail(2), unlabelled]).rename(columns=str.upper)
    rows.to_csv(tmp_path / "s.csv", sep=";", encoding="utf-16", index_label="ID")
    (tmp_path / "h.csv").write_text("Sizes\n\nStratum;Size\nOld forest;60,0\n2,0;40\nTotal;100\n")
    output = run_assess(tmp_path, samples, strata)
    pd.testing.assert_frame_equal(output.table, expected)
    assert output.json["left_out"] == {"unlabelled": 3, "duplicate": 2}

    rows.to_excel(tmp_path / "s.xlsx", index_label="ID")
    output = run_assess(tmp_path, f"samples.path={tmp_path}/s.xlsx", strata)
    pd.testing.assert_frame_equal(output.table, expected)
