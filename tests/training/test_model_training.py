import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from palmap.models import encoders
from palmap.models.checkpoint import load_model
from tests.builders import palmap

SHORT = (
    "pretrain.epochs=1",
    "trainer.max_epochs=2",
    "trainer.learning_rate=0.02",
    "trainer.batch_size=16",
)
SMALL = {
    "tempcnn": ["model.hidden=[4,8]"],
    "ltae": ["model.hidden=[16,8]"],
    "forest": ["model.options.trees=10"],
    "committee": [
        "model.hidden=[16,8]",
        "model.committee=[dbn,extra_trees]",
        "trainer.refit_epochs=1",
    ],
}


def predictions(series, run):
    assert palmap("predict", f"data.path={series}", f"checkpoint={run}", f"out={run}/B") == 0
    return pd.read_csv(run / "B/predictions.csv")


@pytest.mark.parametrize("ensemble", ["pairwise", "softmax"])
@pytest.mark.parametrize("name", SMALL)
def test_every_encoder_trains_saves_and_predicts(estate, series, tmp_path, name, ensemble):
    model = f"model={name}", f"model.ensemble={ensemble}", *SMALL[name], "species.enabled=false"
    assert (
        palmap("train", f"data.path={series}", *estate.LEGEND, *model, *SHORT, f"out={tmp_path}")
        == 0
    )
    rows, held = predictions(series, tmp_path), pd.read_csv(tmp_path / "predictions.csv")
    classes = rows["label"].replace(
        {"oil palm": "plantation", "rubber": "plantation", "grass": "other"}
    )
    assert (rows["predicted"] == classes).all()
    # The saved model is the one that was scored, unless it was refitted since.
    again = rows.set_index("sample_id").loc[held["sample_id"]].filter(like="probability")
    assert np.allclose(again, held.filter(like="probability"), atol=1e-5) == (name != "committee")


def test_a_member_of_a_committee_can_have_its_own_settings(series, tmp_path, refused):
    def trained(own):
        members = f"model.committee=[dbn,{{encoder:dbn,options:{{hidden:[5]}}{own}}}]"
        keys = (
            "model.hidden=[4]",
            "pretrain.enabled=false",
            "trainer.max_epochs=1",
            "overwrite=true",
        )
        assert palmap("train", f"data.path={series}", members, *keys, f"out={tmp_path}/A") == 0
        return load_model(tmp_path / "A")

    plain, noisy = trained(""), trained(",noise:3")
    assert [spec.options["hidden"] for spec in noisy.specs] == [[4], [4], [5]]
    networks = zip(plain.ensemble.networks, noisy.ensemble.networks, strict=True)
    assert [torch.equal(a.weights[0], b.weights[0]) for a, b in networks] == [True, True, False]
    for entry in ("{noise:1}", "{encoder:dbn,nois:1}", "{encoder:dbn,noise:loud}", "3"):
        assert "model.committee has" in refused("train", f"model.committee=[{entry}]")


def test_the_encoder_in_the_docs_works(series, tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/training.md").read_text()
    (tmp_path / "model").mkdir()
    for language, path in (("python", "pooling.py"), ("yaml", "model/pooling.yaml")):
        (tmp_path / path).write_text(re.search(f"```{language}\n(.*?)```", page, re.DOTALL)[1])
    monkeypatch.setattr(encoders, "__path__", [*encoders.__path__, str(tmp_path)])
    settings = "--config-dir", tmp_path, "model=pooling", *SHORT
    assert palmap("train", f"data.path={series}", *settings, f"out={tmp_path}/A") == 0
    rows = predictions(series, tmp_path / "A")
    assert (rows["predicted"] == rows["label"]).all()


def test_a_models_file_cannot_name_other_code(model, series, tmp_path, refused):
    saved = json.loads((model / "model.json").read_text())
    saved["networks"][0]["encoder"] = "..palm"
    (tmp_path / "model.json").write_text(json.dumps(saved))
    (tmp_path / "weights.safetensors").write_bytes((model / "weights.safetensors").read_bytes())
    assert "..palm is not known" in refused(
        "predict", f"data.path={series}", f"checkpoint={tmp_path}"
    )


def test_fine_tuning_starts_from_the_saved_model_also_with_other_classes(model, series, tmp_path):
    """The model knows plantation, forest and other. At this rate, nothing is learnt anew."""
    legend = "legend.classes.Other=[grass]", "legend.classes.forest=[forest]", "legend.rest=palms"
    still = "trainer.learning_rate=1e-9", "trainer.max_epochs=1", "model=tempcnn"
    assert (
        palmap(
            "train",
            f"data.path={series}",
            f"checkpoint={model}",
            *legend,
            *still,
            f"out={tmp_path}",
        )
        == 0
    )
    old, new = load_model(model), load_model(tmp_path)
    assert new.specs == old.specs and torch.equal(new.features.whitening, old.features.whitening)
    assert "rbm" not in (tmp_path / "logs/metrics.csv").read_text()
    assert new.legend.classes[:2] == ("Other", "forest") and old.legend.classes[1:] == (
        "forest",
        "other",
    )
    mine, theirs = new.ensemble.networks[0].tensors_of(0), old.ensemble.networks[0].tensors_of(2)
    torch.testing.assert_close(mine, [*theirs[:-2], *(head.flip(0) for head in theirs[-2:])])


def test_fine_tuning_refuses_other_bands_and_another_scale(model, series, refused):
    command = "train", f"data.path={series}", f"checkpoint={model}"
    assert "the checkpoint has ['red', 'nir']" in refused(*command, "data.bands=red")
    assert "another scale" in refused(*command, "data.scale=10000")


def test_samples_that_exceed_memory_stream_to_the_same_model(series, tmp_path, capsys):
    command = (
        "train",
        f"data.path={series}",
        "model=ltae",
        *SMALL["ltae"],
        *SHORT,
        "trainer.max_epochs=1",
    )
    for memory in ("1GB", "10kB"):
        assert palmap(*command, f"memory={memory}", f"out={tmp_path}/{memory}") == 0
        assert ("stream from disk" in capsys.readouterr().err) == (memory == "10kB")
    held, streamed = (pd.read_csv(tmp_path / run / "predictions.csv") for run in ("1GB", "10kB"))
    pd.testing.assert_frame_equal(held, streamed, atol=1e-3)
