import numpy as np
import pandas as pd
import pytest
import torch

from palmap.models.checkpoint import load_model
from palmap.models.trainer_settings import TrainerSettings
from palmap.training.data_modules.balanced import count_epoch_steps
from palmap.training.stages.classifiers import scaled_epochs
from palmap.training.tasks import TrainingTask
from tests.builders import palmap

SHORT_TRAINING = (
    "pretrain.epochs=1",
    "trainer.max_epochs=2",
    "trainer.learning_rate=0.02",
    "trainer.batch_size=16",
)
SMALL_MODELS = {
    "tempcnn": ["model.hidden=[4,8]"],
    "ltae": ["model.hidden=[16,8]"],
    "mlp": ["model.hidden=[16]"],
    "kernel": ["model.options.samples=100"],
    "forest": ["model.options.trees=10"],
    "committee": [
        "model.hidden=[16,8]",
        "model.committee=[dbn,extra_trees]",
        "trainer.refit_epochs=1",
    ],
}
CLASS_BY_LABEL = {"oil palm": "plantation", "rubber": "plantation", "grass": "other"}


def predict(series, run):
    assert palmap("predict", f"data.path={series}", f"checkpoint={run}", f"out={run}/B") == 0
    return pd.read_csv(run / "B/predictions.csv")


@pytest.mark.parametrize("ensemble", ["pairwise", "softmax"])
@pytest.mark.parametrize("name", SMALL_MODELS)
def test_every_encoder_trains_saves_and_predicts(estate, series, tmp_path, name, ensemble):
    inputs = f"data.path={series}", *estate.LEGEND
    model = f"model={name}", f"model.ensemble={ensemble}", *SMALL_MODELS[name]
    training = "species.enabled=false", *SHORT_TRAINING
    assert palmap("train", *inputs, *model, *training, f"out={tmp_path}") == 0
    predictions = predict(series, tmp_path)
    assert (predictions["predicted"] == predictions["label"].replace(CLASS_BY_LABEL)).all()

    # The saved model is the one that was scored, unless it was refitted since.
    held_out = pd.read_csv(tmp_path / "predictions.csv")
    repeated = predictions.set_index("sample_id").loc[held_out["sample_id"]]
    are_equal = np.allclose(
        repeated.filter(like="probability"), held_out.filter(like="probability"), atol=1e-5
    )
    assert are_equal == (name != "committee")


def test_a_member_of_a_committee_can_have_its_own_settings(series, tmp_path, refused):
    def train(last_entry_keys):
        committee = f"model.committee=[dbn,{{encoder:dbn,options:{{hidden:[5]}}{last_entry_keys}}}]"
        keys = (
            "model.hidden=[4]",
            "pretrain.enabled=false",
            "trainer.max_epochs=1",
            "overwrite=true",
        )
        assert palmap("train", f"data.path={series}", committee, *keys, f"out={tmp_path}/A") == 0
        return load_model(tmp_path / "A")

    baseline = train("")
    noisy = train(",noise:3")
    assert [spec.options["hidden"] for spec in noisy.specs] == [[4], [4], [5]]
    networks = zip(baseline.ensemble.networks, noisy.ensemble.networks, strict=True)
    assert [torch.equal(a.weights[0], b.weights[0]) for a, b in networks] == [True, True, False]
    for entry in ("{noise:1}", "{encoder:dbn,nois:1}", "{encoder:dbn,noise:loud}", "3"):
        assert "model.committee has" in refused("train", f"model.committee=[{entry}]")


def test_samples_that_exceed_memory_stream_to_the_same_model(series, tmp_path, capsys):
    model = "model=ltae", *SMALL_MODELS["ltae"]
    command = "train", f"data.path={series}", *model, *SHORT_TRAINING, "trainer.max_epochs=1"
    for memory in ("1GB", "10kB"):
        assert palmap(*command, f"memory={memory}", f"out={tmp_path}/{memory}") == 0
        assert ("stream from disk" in capsys.readouterr().err) == (memory == "10kB")
    in_memory = pd.read_csv(tmp_path / "1GB/predictions.csv")
    streamed = pd.read_csv(tmp_path / "10kB/predictions.csv")
    pd.testing.assert_frame_equal(in_memory, streamed, atol=1e-3)


def test_scaled_epochs_follow_the_root_of_the_sample_count():
    def steps(sample_count, scale_epochs=True):
        task = TrainingTask(None, None, np.zeros(sample_count, bool))
        keys = TrainerSettings(batch_size=64, scale_epochs=scale_epochs)
        return scaled_epochs(10, task, keys) * count_epoch_steps(sample_count, 64)

    assert [steps(count) for count in (3, 500, 2000, 8000, 200_000)] == [40, 200, 400, 800, 4000]
    assert steps(500, scale_epochs=False) == 400
