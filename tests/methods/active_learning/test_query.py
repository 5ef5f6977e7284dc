import json

import geopandas
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist

from palmap.methods.active_learning.field_loop import pixel_scores
from tests.builders import palmap, read_tif


def ask(model, data, out, *settings, status=0):
    arguments = (
        f"checkpoint={model}",
        f"data.path={data}",
        "round_epochs=1",
        *settings,
        f"out={out}",
    )
    assert palmap("query", *arguments) == status
    return pd.read_csv(out / "queries.csv", dtype={"label": str})


def pixels(estate, points):
    return estate.grid.locate(points["longitude"].to_numpy(), points["latitude"].to_numpy())


def test_the_raster_is_the_models_margin_and_the_batch_its_top(
    estate, model, tmp_path, monkeypatch
):
    monkeypatch.setattr(pixel_scores, "_CANDIDATES", 60)
    by_margin = "strategy=margin", "min_distance_m=0", "batch=5"
    points = ask(model, estate.cube, tmp_path / "a", *by_margin)
    (scores,) = read_tif(tmp_path / "a/uncertainty.tif")
    inputs = f"checkpoint={model}", f"data.path={estate.cube}", "hmm.enabled=false"
    assert palmap("predict", *inputs, f"out={tmp_path}/p") == 0
    *_, second, first = np.sort(read_tif(tmp_path / "p/cube/probabilities.tif")[-3:], axis=0)
    np.testing.assert_allclose(scores, 1 - first + second, atol=1e-6)
    np.testing.assert_array_equal(scores[pixels(estate, points)], -np.sort(-scores.ravel())[:5])
    assert points["label"].isna().all() and set(points["year"]) == {2006}
    whole, cut = (
        ask(model, estate.cube, tmp_path / str(n), f"block.size={n}", "min_distance_m=300")
        for n in (24, 7)
    )
    pd.testing.assert_frame_equal(whole, cut)


def test_the_loop_goes_on_across_days_and_loses_no_label(estate, model, tmp_path, capsys):
    out = tmp_path / "field"
    inputs = model, estate.cube, out, "min_distance_m=250", "batch=6"
    first = ask(*inputs)
    pd.testing.assert_frame_equal(ask(*inputs), first)
    assert "have no labels yet" in capsys.readouterr().err

    truth = np.array(["", "Plantation", "forest ", "other"])[estate.classes[-1]]
    first["label"] = [*truth[pixels(estate, first)][:3], "", "skip", "pond"]
    first.assign(note="mine").round(4).to_csv(
        out / "queries.csv", sep=";", decimal=",", index=False
    )
    second = ask(*inputs)
    classes = json.loads((out / "model/model.json").read_text())["legend"]["classes"]
    assert classes == ["plantation", "forest", "other", "pond"]
    assert "mine" in (out / "rounds/1/queries.csv").read_text()

    layer = geopandas.read_file(out / "queries.gpkg").assign(label=truth[pixels(estate, second)])
    layer.to_file(out / "queries.gpkg", layer="queries")
    unasked = pd.read_csv(estate.points).head(2).assign(label="forest")
    unasked.to_csv(tmp_path / "own.csv", index=False)
    third = ask(*inputs[:-1], "batch=4", f"labels.path={tmp_path}/own.csv")
    labels = pd.read_csv(out / "labels.csv")
    assert labels["round"].value_counts().to_dict() == {1: 4, 2: 6, 0: 2}
    all_points = pd.concat([first, second, third])
    assert (
        all_points["sample_id"].is_unique
        and pdist(np.transpose(pixels(estate, all_points))).min() >= 2.49
    )

    first.assign(label="swamp").tail(1).to_csv(tmp_path / "late.csv", index=False)
    ask(*inputs, f"labels.path={tmp_path}/late.csv", status=2)
    assert 'was labelled "pond"' in capsys.readouterr().err
    pd.testing.assert_frame_equal(pd.read_csv(out / "labels.csv"), labels)


@pytest.mark.parametrize("with_source", [False, True])
def test_a_table_is_queried_until_it_is_exhausted_and_a_forest_learns(
    series, tmp_path, capsys, with_source
):
    table = pd.read_csv(series)
    table[table["label"] != "rubber"].to_csv(tmp_path / "source.csv", index=False)
    forest = "model=random_forest", "model.options.trees=10", f"data.path={tmp_path}/source.csv"
    assert palmap("train", *forest, f"out={tmp_path}/A") == 0
    source = [f"source.path={tmp_path}/source.csv"] * with_source
    inputs, truth = (
        (tmp_path / "A/model", series, tmp_path / "q"),
        table.groupby("sample_id")["label"].first(),
    )
    first = ask(*inputs, "batch=30")
    first.assign(label=first["sample_id"].map(truth)).to_csv(tmp_path / "back.csv", index=False)
    second = ask(*inputs, "batch=500", f"labels.path={tmp_path}/back.csv", *source)
    assert sorted([*first["sample_id"], *second["sample_id"]]) == list(truth.index)
    assert "exhausted" in capsys.readouterr().err
    assert (
        palmap(
            "predict", f"checkpoint={tmp_path}/q/model", f"data.path={series}", f"out={tmp_path}/p"
        )
        == 0
    )
    predicted = pd.read_csv(tmp_path / "p/predictions.csv")
    assert (predicted["predicted"] == predicted["label"]).mean() > 0.97
