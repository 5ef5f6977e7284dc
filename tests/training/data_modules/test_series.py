"""The public modules train under a user's own Trainer, and what they learn is a palmap model."""

import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger

from palmap.core.errors import InputError
from palmap.models import (
    CRF,
    RBM,
    BareSoilFilter,
    FineTuning,
    HistoryTuning,
    PairwiseEnsemble,
    load_model,
)
from palmap.training import SeriesDataModule
from palmap.training.stage_trainer import StageTrainer
from tests.builders import QUICK, palmap, read_tif
from tests.models.builders import plain_trainer

LEGEND = {
    "classes": {"plantation": ["oil palm", "rubber"], "forest": ["forest"]},
    "rest": "other",
    "bare_soil": ["grass"],
}


@pytest.fixture(scope="module")
def data(estate):
    return SeriesDataModule(estate.cube, estate.points, legend=LEGEND, batch_size=32)


def test_each_module_trains_its_part_and_the_saved_model_maps(estate, data, tmp_path):
    pl.seed_everything(0)
    model = data.new_model(hidden=(16, 8))
    fast = {"learning_rate": 0.02}
    stages = [
        (lambda: RBM(model, layer=1), "reconstruction_error", "ensemble.networks.0.weights.0"),
        (lambda: RBM(model, layer=2), "validation_loss", "species.networks.0.weights.1"),
        (
            lambda: PairwiseEnsemble(model, **fast),
            "validation_ties",
            "ensemble.networks.0.biases.2",
        ),
        (lambda: BareSoilFilter(model, **fast), "validation_plantation_kept", "filter."),
        (lambda: FineTuning(model, "species", **fast), "validation_macro_f1", "species."),
        (lambda: HistoryTuning(model), "log_likelihood", None),
        (lambda: CRF(model, forbidden=["plantation:forest"]), "train_loss", "crf.transition"),
    ]
    for number, (make_module, metric, part) in enumerate(stages):
        module = make_module()
        before = {name: tensor.clone() for name, tensor in model.state_dict().items()}
        logger = CSVLogger(tmp_path, version=number)
        plain_trainer(3, logger=logger, gradient_clip_val=10).fit(module, data)
        assert pd.read_csv(f"{logger.log_dir}/metrics.csv")[metric].count() == 3
        changed = [name for name, old in before.items() if (model.state_dict()[name] != old).any()]
        assert any(name.startswith(part) for name in changed) if part else not changed
    module.save(tmp_path / "model")

    saved = load_model(tmp_path / "model")
    assert saved.fingerprint() == model.fingerprint()
    assert saved.history.tuned and not saved.crf.allowed[0, 1]
    for keys in ([], ["crf.enabled=false"]):
        inputs = f"checkpoint={tmp_path}/model", f"data.path={estate.cube}", "sieve.enabled=false"
        assert palmap("predict", *inputs, *keys, f"out={tmp_path}/B", "overwrite=true") == 0
        assert (read_tif(tmp_path / "B/cube/classes.tif") == estate.classes).mean() > 0.98
    with pytest.raises(InputError, match="exists already"):
        module.save(tmp_path / "model")


def test_classifiers_that_were_never_trained_are_not_saved(data, tmp_path, caplog):
    module = PairwiseEnsemble(data.new_model(hidden=[4]))
    module.save(tmp_path / "untrained")
    assert "The ensemble is not trained" in caplog.text
    caplog.clear()
    plain_trainer(1, fast_dev_run=True).fit(module, data)
    module.save(tmp_path / "model")
    assert load_model(tmp_path / "model").classifiers().keys() == {"ensemble"}
    assert module.model.classifiers().keys() == {"ensemble", "filter", "species"}
    assert '"species" is not trained' in caplog.text and "ensemble" not in caplog.text


def test_train_runs_those_modules_on_that_data_module(estate, tmp_path, monkeypatch):
    fitted = []
    fit = StageTrainer.fit

    def spy(self, stage, module, epochs, data, *more):
        fitted.append((type(module), type(data)))
        fit(self, stage, module, epochs, data, *more)

    monkeypatch.setattr(StageTrainer, "fit", spy)
    inputs = f"data.path={estate.cube}", f"labels.path={estate.points}", *estate.LEGEND
    keys = "legend.bare_soil=[grass]", "crf.enabled=true", "crf.epochs=1", "history.epochs=1"
    assert palmap("train", *inputs, *QUICK, *keys, "trainer.max_epochs=1", f"out={tmp_path}") == 0
    public = RBM, PairwiseEnsemble, BareSoilFilter, FineTuning, CRF
    assert {(module, SeriesDataModule) for module in public} <= set(fitted)
    assert HistoryTuning in dict(fitted)


def test_lightnings_callbacks_stop_it_and_its_checkpoints_resume(data, tmp_path):
    pl.seed_everything(0)
    model = data.new_model("tempcnn", hidden=[4, 8])
    checkpoints = ModelCheckpoint(tmp_path, monitor="validation_loss")
    stopping = EarlyStopping("validation_accuracy", mode="max", patience=1)
    trainer = plain_trainer(20, callbacks=[checkpoints, stopping], enable_checkpointing=True)
    trainer.fit(FineTuning(model, learning_rate=0.03), data)
    assert trainer.current_epoch < 20

    restored = FineTuning.load_from_checkpoint(
        checkpoints.best_model_path, model=data.new_model("tempcnn", hidden=[4, 8])
    )
    (metrics,) = trainer.validate(restored, data, verbose=False)
    assert metrics["validation_loss"] == pytest.approx(float(checkpoints.best_model_score))
    steps = int(restored.updates)
    resumed = plain_trainer(-1, max_steps=steps + 10, accumulate_grad_batches=2)
    resumed.fit(restored, data, ckpt_path=checkpoints.best_model_path)
    assert restored.updates == steps + 10


def test_what_does_not_belong_together_is_refused(estate, data, series):
    table = SeriesDataModule(series)
    for keys, words in (
        ({"scale": 1000}, "another scale"),
        ({"year_start": 2}, "year_start 1, and the samples have 2"),
        ({"bands": ["nir"]}, "bands red, nir, and the samples have nir"),
    ):
        with pytest.raises(InputError, match=words):
            other = SeriesDataModule(estate.cube, estate.points, legend=LEGEND, **keys)
            plain_trainer(1).fit(FineTuning(data.new_model()), other)
    with pytest.raises(InputError, match="has the classes plantation, forest, other, and the"):
        plain_trainer(1).fit(FineTuning(data.new_model()), table)
    with pytest.raises(InputError, match="several years"):
        plain_trainer(1).fit(HistoryTuning(table.new_model()), table)
    with pytest.raises(InputError, match="several years"):
        plain_trainer(1).fit(CRF(table.new_model()), table)
    with pytest.raises(InputError, match="pretrains the encoder dbn"):
        RBM(table.new_model("ltae"))
    with pytest.raises(InputError, match=r"Trainer\.fit"):
        SeriesDataModule(series).train_dataloader()


def test_held_out_samples_are_never_drawn(data):
    model = data.new_model(hidden=[4])
    plain_trainer(1, fast_dev_run=True).fit(PairwiseEnsemble(model), data)
    held_out = torch.cat([batch.series.values for batch in data.val_dataloader()]).flatten(1)
    drawn = torch.cat([batch.series.values.flatten(0, 1) for batch in data.train_dataloader()])
    assert len(held_out) > 10
    assert torch.cdist(drawn.flatten(1).double(), held_out.double()).min() > 1e-3
