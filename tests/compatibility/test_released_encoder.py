"""An encoder file that was written for release 6552f1c still trains, is saved, and predicts."""

import json
import runpy
import sys
from pathlib import Path

import pandas as pd
import pytest

from palmap.models import encoders
from tests.compatibility.released import COMMAND_OF, PROJECT, assert_same_table, run

ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def encoder_file(project, monkeypatch):
    """Act as if seasonal.py had been put into the folder of the encoders."""
    monkeypatch.setattr(encoders, "__path__", [*encoders.__path__, str(project / "encoders")])


@pytest.fixture
def run_script(monkeypatch):
    """Run `python SCRIPT ARGUMENTS` in this process, and return its exit status."""

    def run_as_main(script, arguments):
        monkeypatch.setattr(sys, "argv", [script, *arguments.split()])
        with pytest.raises(SystemExit) as exit_info:
            runpy.run_path(str(ROOT / script), run_name="__main__")
        return exit_info.value.code

    return run_as_main


def test_it_trains_and_predicts_through_the_scripts(run_script):
    settings = COMMAND_OF["seasonal_model"].removeprefix("train")
    assert run_script("train.py", f"{settings} model.options.dropout=0.1 out=new") == 0
    (network,) = json.loads(Path("new/model/model.json").read_text())["networks"]
    assert network["encoder"] == "seasonal"
    assert network["options"] == {"width": 8, "dropout": 0.1}

    assert run_script("predict.py", "checkpoint=new/model data.path=series.csv out=classified") == 0
    predictions = pd.read_csv("classified/predictions.csv")
    stored_predictions = pd.read_csv(PROJECT / "seasonal_predictions.csv")
    assert (predictions["predicted"] == stored_predictions["predicted"]).mean() > 0.95


def test_its_stored_model_gives_its_stored_predictions():
    assert run("predict checkpoint=seasonal_model data.path=series.csv out=classified") == 0
    assert_same_table("classified/predictions.csv", PROJECT / "seasonal_predictions.csv")


@pytest.mark.parametrize("option", ["dropout=2", "width=7"])
def test_its_own_checks_refuse_an_option_as_bad_input(option, capsys):
    assert run(f"{COMMAND_OF['seasonal_model']} model.options.{option} out=new") == 2
    assert f"error: model.options.{option}" in capsys.readouterr().err
