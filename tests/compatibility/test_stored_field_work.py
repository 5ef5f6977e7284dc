"""The `query` state and the sample design of release 6552f1c lose nothing that a user entered."""

import json

import geopandas
import numpy as np
import pandas as pd
import pytest
from safetensors.numpy import load_file

from tests.compatibility.released import COMMAND_OF, PROJECT, assert_same_table, run

QUERY = f"{COMMAND_OF['field']} out=field"
PLACE = ["longitude", "latitude"]
# The state has round 1, with three labels and a skipped point, and waits for these of round 2.
ANSWERS = {"q5": "plantation", "q6": "other", "q7": "plantation", "q8": "pond"}


def asked_points(folder):
    return pd.DataFrame(json.loads((folder / "state.json").read_text())["points"]["rows"])


def answer_in(path):
    if path.suffix == ".csv":
        batch = pd.read_csv(path)
        batch.assign(label=batch["sample_id"].map(ANSWERS)).to_csv(path, index=False)
    else:
        batch = geopandas.read_file(path)
        batch.assign(label=batch["sample_id"].map(ANSWERS)).to_file(path, layer="queries")


def test_an_unanswered_round_stays(project):
    assert run(QUERY) == 0
    for name in ("queries.csv", "labels.csv"):
        assert_same_table(f"field/{name}", PROJECT / "field" / name, tolerance=0)


@pytest.mark.parametrize("answered_file", ["queries.csv", "queries.gpkg"])
def test_the_next_round_takes_the_answers_and_keeps_all_before(project, answered_file):
    field = project / "field"
    answer_in(field / answered_file)
    assert run(QUERY) == 0

    stored_labels = pd.read_csv(PROJECT / "field/labels.csv", index_col="sample_id")["label"]
    labels = pd.read_csv(field / "labels.csv", index_col="sample_id")["label"]
    assert labels.to_dict() == stored_labels.to_dict() | ANSWERS

    stored_points = asked_points(PROJECT / "field").drop(columns="label")
    points = asked_points(field)[stored_points.columns]
    pd.testing.assert_frame_equal(points[:8], stored_points, check_exact=True)
    assert points["sample_id"].is_unique
    assert not points.duplicated(PLACE).any()

    stored_series = load_file(PROJECT / "field/series.safetensors")
    series = load_file(field / "series.safetensors")
    np.testing.assert_array_equal(series["points"][..., :8], stored_series["points"])
    np.testing.assert_array_equal(series["stand_ins"], stored_series["stand_ins"])

    assert pd.read_csv(field / "queries.csv")["round"].tolist() == [3] * 4
    assert_same_table(field / "rounds/1/queries.csv", PROJECT / "field/rounds/1/queries.csv")
    assert (field / "rounds/2" / answered_file).is_file()
    assert "pond" in json.loads((field / "model/model.json").read_text())["legend"]["classes"]


def test_a_design_gives_its_stored_estimates(project):
    """Areas by zone also need the map, which only design.json names."""
    assert run(f"{COMMAND_OF['assessed']} out=again") == 0
    for name in ("assessment.csv", "zones.csv"):
        assert_same_table(f"again/{name}", PROJECT / "assessed" / name)


def test_a_design_completes_labels_that_come_with_only_their_ids(project):
    labels = pd.read_csv("design/samples.csv")[["sample_id", "reference"]]
    labels.to_csv("design/returned.csv", index=False)
    assert run("assess samples.path=design/returned.csv out=again") == 0
    assert_same_table("again/assessment.csv", PROJECT / "assessed/assessment.csv")


def test_the_strata_table_serves_without_the_design(project):
    (project / "design/design.json").unlink()
    assert (
        run("assess samples.path=design/samples.csv strata.path=design/strata.csv out=again") == 0
    )
    assert_same_table("again/assessment.csv", PROJECT / "assessed/assessment.csv")


def test_a_rerun_of_sample_spares_the_labels(project):
    assert run(f"{COMMAND_OF['design']} out=design") == 2
    assert_same_table("design/samples.csv", PROJECT / "design/samples.csv", tolerance=0)
