"""`experiment=spatial`, on land whose classes differ in nothing but their texture."""

import shutil

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import torch
from affine import Affine
from rasterio.windows import Window

from palmap.core.grid import Grid
from palmap.models import load_model
from palmap.models.feature_maps import FeatureMap
from tests.builders import ORIGIN, UTM, dates_of, palmap, read_tif, weights, write_tif

SIZE = 48
DATES = dates_of([2001, 2002, 2003], step=61)
SMALL = (
    "experiment=spatial",
    "model.hidden=[8,8]",
    "spatial.width=8",
    "spatial.dilations=[1,2]",
    "spatial.learning_rate=0.03",
    "spatial.epochs=2",
    "trainer.max_epochs=1",
    "trainer.refit_epochs=0",
    "history.epochs=1",
    "hmm.iterations=2",
)


class Rows:
    """The left half is plantation, whose rows are bright and dark by turns. In the forest on the
    right as many pixels are bright, but at random. One pixel is never observed."""

    def __init__(self, folder):
        rng = np.random.default_rng(0)
        rows, cols = np.mgrid[:SIZE, :SIZE]
        self.classes = np.where(cols < SIZE // 2, 1, 2).astype("uint8")
        is_bright = np.where(self.classes == 1, rows % 2, rng.random((SIZE, SIZE)) < 0.5)
        nir = 0.3 + 0.1 * is_bright + rng.normal(0, 0.01, (len(DATES), SIZE, SIZE))
        nir[rng.random(nir.shape) < 0.1] = nir[:, 5, 5] = -1
        self.nir = nir.astype("float32")
        self.folder = folder
        self.cube = self.write(folder / "cube", Window(0, 0, SIZE, SIZE))
        self.grid = Grid(UTM, ORIGIN, SIZE, SIZE)

        drawn = rng.permutation(SIZE**2)[:500]
        longitude, latitude = self.grid.centres(*np.divmod(drawn, SIZE))
        labels = np.array(["", "plantation", "forest"])[self.classes.ravel()[drawn]]
        points = {"longitude": longitude, "latitude": latitude, "label": labels, "year": 2002}
        self.points = folder / "points.csv"
        pd.DataFrame(points).to_csv(self.points, index=False)

    def write(self, folder, window):
        transform = ORIGIN @ Affine.translation(window.col_off, window.row_off)
        write_tif(folder / "nir.tif", self.nir[:, *window.toslices()], DATES, -1, transform)
        return folder

    def train(self, out, *keys):
        inputs = f"data.path={self.cube}", f"labels.path={self.points}"
        legend = "legend.classes.plantation=[plantation]", "legend.classes.forest=[forest]"
        return palmap("train", *inputs, *legend, *SMALL, *keys, f"out={out}")

    def accuracy(self, run, *keys):
        """Map each year alone, and return the share that is right."""
        inputs = f"checkpoint={run}", f"data.path={self.cube}", "overwrite=true"
        alone = "hmm.enabled=false", "sieve.enabled=false"
        assert palmap("predict", *inputs, *alone, *keys, f"out={run}/B") == 0
        return (read_tif(run / "B/nir/classes.tif") == self.classes).mean()


@pytest.fixture(scope="module")
def land(tmp_path_factory):
    return Rows(tmp_path_factory.mktemp("rows"))


@pytest.fixture(scope="module")
def trained(land):
    assert land.train(land.folder / "A") == 0
    return land.folder / "A"


def test_texture_tells_what_no_single_pixel_does(land, trained):
    assert land.accuracy(trained) > 0.9
    assert land.accuracy(trained, "spatial.enabled=false") < 0.6


def test_the_held_out_figures_are_those_of_the_map(land, trained):
    land.accuracy(trained)
    held_out = pd.read_csv(trained / "predictions.csv")
    points = pd.read_csv(land.points).iloc[held_out["sample_id"] - 1]
    rows, cols = land.grid.locate(points["longitude"].to_numpy(), points["latitude"].to_numpy())
    mapped = read_tif(trained / "B/nir/classes.tif")[1, rows, cols]
    assert (np.array(["", "plantation", "forest"])[mapped] == held_out["predicted"]).all()


def test_no_border_of_a_block_or_a_tile_shows_and_histories_follow(land, trained, tmp_path):
    def predict(imagery, out, *keys):
        inputs = f"checkpoint={trained}", f"data.path={imagery}", "sieve.enabled=false"
        assert palmap("predict", *inputs, *keys, f"out={tmp_path / out}") == 0
        return [read_tif(tmp_path / out / f"{name}.vrt") for name in ("classes", "probabilities")]

    whole = predict(land.cube, "whole")
    assert (tmp_path / "whole/nir/history.tif").exists()
    assert (whole[0] == land.classes).mean() > 0.9
    for name, window in {
        "nw": Window(0, 0, 21, 30),
        "ne": Window(21, 0, 27, 30),
        "sw": Window(0, 30, 2, 18),  # narrower than the halo
        "se": Window(2, 30, 46, 18),
    }.items():
        land.write(tmp_path / "tiles" / name, window)
    for cut in (predict(land.cube, "blocks", "block.size=11"), predict(tmp_path / "tiles", "B")):
        np.testing.assert_equal(cut, whole)

    # A tile's cached votes are outdated once the tile beside it has gone.
    shutil.rmtree(tmp_path / "tiles/ne")
    rerun = predict(tmp_path / "tiles", "B", "overwrite=true")
    np.testing.assert_equal(rerun, predict(tmp_path / "tiles", "fresh"))
    assert not np.array_equal(rerun[1][:, :30, :21], whole[1][:, :30, :21])


def test_a_window_equals_plain_convolutions_over_the_whole_image(land, trained):
    model = load_model(trained)
    image = torch.tensor(np.where(land.nir == -1, np.nan, land.nir)[:6, None])
    days = torch.arange(6) * 61
    series = model.features(image.flatten(2), days)
    features = model.temporal_network().encoders[0](series.values, series.valid).nan_to_num()
    padding = [0, 0, 3, 3, 3, 3]
    features = features * series.is_observed[:, None]
    features = torch.nn.functional.pad(features.view(1, SIZE, SIZE, -1), padding)
    is_observed = torch.nn.functional.pad(series.is_observed.view(1, SIZE, SIZE), padding[2:])
    expected = (model.spatial(features, is_observed)[0] / model.spatial.temperature).softmax(2)

    feature_map = FeatureMap(model, Window(0, 2, 40, 37))
    feature_map.add(Window(0, 0, 43, 42), image[:, :, :42, :43], days, None)
    probabilities = feature_map.probabilities().permute(1, 2, 0)
    torch.testing.assert_close(probabilities, expected[2:39, :40], atol=1e-4, rtol=0)


@pytest.mark.parametrize("kind", ["polygons", "maps"])
def test_it_learns_from_other_labels(land, tmp_path, kind):
    if kind == "maps":
        path = write_tif(tmp_path / "labels.tif", np.stack([land.classes] * 2), [2001, 2003], 0)
        (tmp_path / "legend.yaml").write_text("1: plantation\n2: forest")
        keys = f"legend.path={tmp_path}/legend.yaml", "labels.per_type=400"
    else:
        corners = [(col, row) for col in (2, 14, 26, 38) for row in (2, 14, 26, 38)]
        boxes = [
            shapely.box(*ORIGIN @ (col, row + 8), *ORIGIN @ (col + 8, row)) for col, row in corners
        ]
        labels = ["plantation" if col < 24 else "forest" for col, _ in corners]
        path = tmp_path / "stands.gpkg"
        geopandas.GeoDataFrame({"label": labels, "year": 2002}, geometry=boxes, crs=UTM).to_file(
            path
        )
        keys = "spatial.end_to_end=true", "spatial.epochs=1", "trainer.refit_epochs=1"
    assert land.train(tmp_path / "A", f"labels.path={path}", "hmm.enabled=false", *keys) == 0
    assert land.accuracy(tmp_path / "A") > 0.85


def test_fine_tuning_keeps_the_decoder_and_folds_score_it(land, trained, tmp_path):
    folds = pd.DataFrame({"sample_id": np.arange(1, 301), "fold": np.arange(300) % 2})
    folds.to_csv(tmp_path / "folds.csv", index=False)
    keys = f"checkpoint={trained}", f"data.folds={tmp_path}/folds.csv", "hmm.enabled=false"
    still = "trainer.max_steps=1", "trainer.learning_rate=1e-6", "spatial.learning_rate=1e-6"
    assert land.train(tmp_path / "A", *keys, *still) == 0
    predictions = pd.read_csv(tmp_path / "A/predictions.csv")
    assert len(predictions) == 300
    assert (predictions["predicted"] == predictions["label"]).mean() > 0.9


def test_two_processes_train_it(land, tmp_path):
    assert land.train(tmp_path, "trainer.devices=2", "hmm.enabled=false") == 0
    assert land.accuracy(tmp_path) > 0.9


def test_patches_that_exceed_memory_stream_to_the_same_model(land, tmp_path, capsys):
    # So small a budget would also thin the samples on which the normalisation is measured.
    keys = "hmm.enabled=false", "trainer.max_steps=3", "pretrain.unlabelled=0"
    for memory in ("1GB", "100kB"):
        assert land.train(tmp_path / memory, f"memory={memory}", *keys) == 0
        assert ("read again" in capsys.readouterr().err) == (memory == "100kB")
    in_memory, streamed = (load_model(tmp_path / name).spatial for name in ("1GB", "100kB"))
    assert in_memory.context_head.weight.abs().sum() > 0
    torch.testing.assert_close(in_memory.state_dict(), streamed.state_dict())


def test_a_stopped_run_ends_as_if_it_never_was(land, tmp_path, monkeypatch):
    keys = "hmm.enabled=false", "trainer.limit_train_batches=3", "spatial.epochs=3"
    assert land.train(tmp_path / "whole", *keys) == 0
    stops = [{"spatial/epoch": 1}]

    def stop_once(self, metrics):
        if stops and stops[0].items() <= metrics.items():
            stops.clear()
            raise KeyboardInterrupt

    monkeypatch.setattr("palmap.training.tracking.Tracker.log_epoch", stop_once)
    assert [land.train(tmp_path / "cut", *keys) for _ in range(2)] == [130, 0]
    assert weights(tmp_path / "cut") == weights(tmp_path / "whole")


def test_what_has_no_neighbours_or_no_decoder_is_named(land, trained, model, series, refused):
    inputs = f"data.path={land.cube}", f"labels.path={land.points}"
    assert "is a table" in refused("train", f"data.path={series}", "experiment=spatial")
    assert "one temporal encoder" in refused("train", *inputs, "spatial.enabled=true")
    assert "add up to" in refused("train", *inputs, "spatial.dilations=[30,30]")
    assert "is none" in refused("predict", inputs[0], f"checkpoint={model}", "experiment=spatial")
    assert "float32" in refused("predict", inputs[0], f"checkpoint={trained}", "precision=bfloat16")
