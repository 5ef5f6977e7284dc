"""The CRF, from `palmap train` to the maps of `palmap predict`."""

import numpy as np
import pandas as pd
import pytest
import torch

from palmap.models.checkpoint import load_model
from tests.builders import QUICK, palmap, read_tif


@pytest.fixture(scope="module")
def command(estate):
    inputs = f"data.path={estate.cube}", f"labels.path={estate.points}"
    return "train", *inputs, *estate.LEGEND, *QUICK, "crf.epochs=3"


@pytest.fixture(scope="module")
def trained(command, tmp_path_factory):
    out = tmp_path_factory.mktemp("crf")
    assert palmap(*command, "crf.enabled=true", f"out={out}") == 0
    return out


def predict_classes(estate, run, out, *settings):
    inputs = f"data.path={estate.cube}", f"checkpoint={run}", "sieve.enabled=false"
    assert palmap("predict", *inputs, *settings, f"out={out}") == 0
    return read_tif(out / "cube/classes.tif")


def test_it_keeps_a_conversion_bridges_a_lost_year_and_stands_beside_the_hmm(
    estate, trained, tmp_path
):
    classes = predict_classes(estate, trained, tmp_path / "A", "keep_stages=true")
    wrong_pixels = {tuple(pixel) for pixel in np.argwhere(classes != estate.classes)[:, 1:]}
    assert wrong_pixels <= {(0, 0), (20, 2)} and not classes[:, 0, 0].any()
    by_hmm = predict_classes(
        estate, trained, tmp_path / "B", "keep_stages=true", "crf.enabled=false", "experiment=palm"
    )
    np.testing.assert_array_equal(read_tif(tmp_path / "A/cube/stages/hmm.tif"), by_hmm)
    np.testing.assert_array_equal(read_tif(tmp_path / "B/cube/stages/crf.tif"), classes)
    of_crf, of_hmm = (read_tif(tmp_path / run / "cube/probabilities.tif") for run in "AB")
    assert np.nanmax(np.abs(of_crf - of_hmm)) > 0.01


def test_a_forbidden_change_is_never_mapped(estate, trained, tmp_path):
    classes = predict_classes(estate, trained, tmp_path, "crf.forbidden=Forest:plantation")
    assert ((estate.classes[:-1] == 2) & (estate.classes[1:] == 1)).any()
    assert not ((classes[:-1] == 2) & (classes[1:] == 1)).any()


def test_the_neighbourhood_removes_a_lone_pixel_whatever_the_block(estate, trained, tmp_path):
    runs = {size: tmp_path / str(size) for size in (512, 7)}
    for size, out in runs.items():
        classes = predict_classes(
            estate, trained, out, "crf.neighbourhood=12", f"block.size={size}"
        )
        assert (classes[:, 20, 20] == 3).all() and (classes[:, 2:10, 10:14] == 1).all()
    np.testing.assert_array_equal(
        *(read_tif(out / "cube/probabilities.tif") for out in runs.values())
    )


def test_end_to_end_training_reaches_the_encoder(command, trained, model, estate, tmp_path):
    assert palmap(*command, "crf.end_to_end=true", f"out={tmp_path}") == 0
    without_crf, crf_alone, end_to_end = (
        load_model(run).ensemble.networks[0].weights[0] for run in (model, trained, tmp_path)
    )
    assert torch.equal(without_crf, crf_alone)
    assert not torch.allclose(without_crf, end_to_end, atol=1e-3)
    losses = pd.read_csv(tmp_path / "logs/metrics.csv")["crf_end_to_end/train_loss"].dropna()
    assert losses.iloc[-1] < losses.iloc[0]


def test_a_table_links_years_by_place_and_is_smoothed_by_sample(series, tmp_path):
    table = pd.read_csv(series)
    years = [
        table.assign(date=table["date"].str.replace("2005", year))
        for year in ("2005", "2006", "2007")
    ]
    # In training, each year of a place has an id of its own.
    renumbered = [
        rows.assign(sample_id=rows["sample_id"] + 1000 * index) for index, rows in enumerate(years)
    ]
    pd.concat(renumbered).to_csv(tmp_path / "apart.csv", index=False)
    years[1][["red", "nir"]] = np.nan
    pd.concat(years).to_csv(tmp_path / "whole.csv", index=False)

    training = f"data.path={tmp_path}/apart.csv", *QUICK, "crf.enabled=true", "crf.epochs=1"
    assert palmap("train", *training, f"out={tmp_path}") == 0
    prediction = f"data.path={tmp_path}/whole.csv", f"checkpoint={tmp_path}"
    assert palmap("predict", *prediction, f"out={tmp_path}/B") == 0
    rows = pd.read_csv(tmp_path / "B/predictions.csv")
    assert len(rows) == 3 * 144 and (rows["predicted"] == rows["label"]).all()


def test_refusals(command, trained, model, series, estate, refused):
    assert "several years" in refused("train", f"data.path={series}", "crf.enabled=true")
    assert "FROM:TO" in refused(*command, "crf.forbidden=forest")
    assert "no change between two" in refused(*command, "crf.forbidden=forest:palm")
    assert "no gradient" in refused(*command[:3], "model=forest", "crf.end_to_end=true")
    predict = "predict", f"data.path={series}"
    assert "has none" in refused(*predict, f"checkpoint={model}", "crf.enabled=true")
    assert "needs imagery" in refused(*predict, f"checkpoint={trained}", "crf.neighbourhood=1")
