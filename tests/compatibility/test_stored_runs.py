"""The run folders of release 6552f1c, finished or killed, are taken up by later releases."""

import json
from importlib.metadata import version

import pandas as pd
import pytest
from safetensors import safe_open
from safetensors.numpy import load_file, save_file

from tests.compatibility.released import (
    COMMAND_OF,
    MADE_BY,
    assert_same_maps,
    on_each_message,
    run,
)

KILLED_TRAINING = "killed_train_table", "killed_train_imagery"
SAME_LIBRARIES = all(version(name) == used for name, used in MADE_BY["libraries"].items())
MARK = 12345.0


def mark_first_epochs(resume_folder):
    """Put MARK into each saved stage's curve, and return those columns of logs/metrics.csv.

    A run that starts anew has the same seed, and would otherwise look like one that resumed.
    """
    columns = []
    for path in resume_folder.glob("*.safetensors"):
        with safe_open(path, "np") as file:
            progress = json.loads(file.metadata()["progress"])
        first_epoch = progress["curves"][0]
        figure = next(name for name in first_epoch if name != "epoch")
        first_epoch[figure] = MARK
        save_file(load_file(path), path, {"progress": json.dumps(progress)})
        columns.append(f"{path.stem.replace('%2F', '/')}/{figure}")
    return columns


def assert_resumes(folder):
    (resume_folder,) = folder.glob(".resume-*")
    marked_columns = mark_first_epochs(resume_folder)
    assert len(marked_columns) >= 3

    assert run(f"{COMMAND_OF[folder.name]} out={folder.name}") == 0

    curves = pd.read_csv(folder / "logs/metrics.csv")
    restarted = [column for column in marked_columns if MARK not in curves[column].to_numpy()]
    assert restarted == []
    stage, epochs = MADE_BY["killed_in"][folder.name]
    assert curves[f"{stage}/epoch"].dropna().tolist() == list(range(epochs))
    assert list(folder.glob(".*")) == []

    assert run(f"predict checkpoint={folder.name} data.path=series.csv out=classified") == 0
    predictions = pd.read_csv("classified/predictions.csv")
    classes = {"oil palm": "plantation", "rubber": "plantation", "grass": "other"}
    assert (predictions["predicted"] == predictions["label"].replace(classes)).mean() > 0.95


def renew_inputs_digest(folder):
    """Give a killed run the digest that its samples have under the installed libraries."""
    digests = []

    def stop_once_digested():
        digests.extend(path.read_text() for path in folder.parent.glob("anew/.resume-*/inputs"))
        if digests:
            raise KeyboardInterrupt

    with on_each_message(stop_once_digested):
        run(f"{COMMAND_OF[folder.name]} out=anew")
    (stored_digest,) = folder.glob(".resume-*/inputs")
    if digests:
        stored_digest.write_text(digests[0])


@pytest.mark.parametrize("name", KILLED_TRAINING)
def test_killed_training_resumes(project, name):
    # The release digests its samples as Parquet files, which name the versions of the libraries
    # that wrote them. With other versions, even the release itself would start anew.
    if not SAME_LIBRARIES:
        renew_inputs_digest(project / name)
    assert_resumes(project / name)


def test_a_killed_prediction_finishes_with_the_stored_rasters(project):
    folder = project / "killed_predict"
    assert run(f"{COMMAND_OF['killed_predict']} out=killed_predict") == 0
    assert_same_maps(folder)
    assert (folder / "config.yaml").is_file()
    assert [*folder.glob(".partial-*"), *folder.glob(".unfinished")] == []


@pytest.mark.parametrize(
    ("name", "result"),
    [
        ("trained", "metrics.json"),
        ("mapped", "areas.csv"),
        ("assessed", "assessment.csv"),
    ],
)
def test_only_the_same_command_replaces_a_finished_run(project, capsys, name, result):
    (project / name / result).unlink()
    assert run(f"{COMMAND_OF[name]} seed=1 out={name}") == 2
    assert "overwrite=true" in capsys.readouterr().err
    assert run(f"{COMMAND_OF[name]} out={name}") == 0
    assert (project / name / result).is_file()


@pytest.mark.parametrize(
    ("inputs", "words"),
    [
        ("run=mapped assessment=assessed", ["rubber", "trained/model", "95 %"]),
        ("run=monitored", ["2005", "points.csv"]),
        ("run=assessed", ["north", "design/samples.csv"]),
    ],
)
def test_report_draws_a_finished_run(project, inputs, words):
    assert run(f"report {inputs} out=page") == 0
    page = (project / "page/report.html").read_text()
    assert [word for word in words if word not in page] == []
    assert "<table" in page
