"""What format 1 stored must open in every later release. Never make the files in stored/ anew."""

from pathlib import Path

import pandas as pd
import pytest

from tests.builders import palmap

STORED = Path(__file__).parents[1] / "stored" / "format1"


@pytest.mark.parametrize("name", ["palm", "committee"])
def test_a_stored_model_gives_its_stored_predictions(name, tmp_path):
    inputs = f"checkpoint={STORED / name}", f"data.path={STORED}/series.csv"
    assert palmap("predict", *inputs, f"out={tmp_path}") == 0
    expected = pd.read_csv(STORED / f"{name}.csv")
    predictions = pd.read_csv(tmp_path / "predictions.csv")[expected.columns]
    pd.testing.assert_frame_equal(predictions, expected, atol=2e-3)
