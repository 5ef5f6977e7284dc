import re
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
from torchgeo.datasets import RasterDataset
from torchgeo.samplers import GridGeoSampler, RandomGeoSampler

from palmap.core.errors import InputError
from palmap.data.datasets import RasterStack
from palmap.models import CRF, UTAE, PairwiseEnsemble
from palmap.training import PatchDataModule
from tests.builders import palmap, read_tif, write_tif
from tests.models.builders import plain_trainer

CLASSES = {1: "plantation", 2: "forest", 3: "other"}


class Labels(RasterDataset):
    is_image = False


@pytest.fixture
def labels(estate, tmp_path):
    """The estate's classes in 2005, with a strip that has no label."""
    codes = estate.classes[4:5].astype("uint8")
    codes[:, :, 22:] = 0
    return write_tif(tmp_path / "labels/classes.tif", codes).parent


def share_mapped_rightly(estate, model, out):
    inputs = f"checkpoint={model}", f"data.path={estate.cube}", "sieve.enabled=false"
    assert palmap("predict", *inputs, f"out={out}") == 0
    names = pd.read_json(out / "legend.json", typ="series").reindex(range(5)).to_numpy()
    mapped = names[read_tif(out / "cube/classes.tif")[4]]
    true_types = np.array([spectrum[0] for spectrum in estate.SPECTRA])[estate.types[4]]
    true_classes = np.array(["", *CLASSES.values()])[estate.classes[4]]
    return ((mapped == true_types) | (mapped == true_classes)).mean()


@pytest.mark.parametrize(("position", "saved"), [(0, "model"), (1, "pixel_model")])
def test_the_manuals_scripts_train_models_that_map(
    estate, labels, tmp_path, monkeypatch, position, saved
):
    page = (Path(__file__).parents[3] / "docs/lightning.md").read_text()
    script = re.findall("```python\n(.*?)```", page, re.DOTALL)[position]
    (tmp_path / "points.csv").symlink_to(estate.points)
    (tmp_path / "script.py").write_text(script)
    (tmp_path / "downloads").symlink_to(estate.cube)
    monkeypatch.chdir(tmp_path)
    pl.seed_everything(0)
    runpy.run_path("script.py", run_name="__main__")
    assert share_mapped_rightly(estate, tmp_path / saved, tmp_path / "B") > 0.97


def test_the_pixels_of_patches_train_an_ensemble(estate, labels, tmp_path):
    pl.seed_everything(0)
    dataset = RasterStack(estate.cube, start="2005", end="2005") & Labels(labels)
    samplers = {
        "sampler": RandomGeoSampler(dataset, 12, length=40),
        "val_sampler": GridGeoSampler(dataset, 12),
    }
    data = PatchDataModule(dataset, classes=CLASSES, batch_size=2, **samplers)
    module = PairwiseEnsemble(data.new_model("dbn", hidden=[8]), learning_rate=0.05)
    trainer = plain_trainer(2)
    trainer.fit(module, data)
    assert trainer.callback_metrics["validation_samples"] == 24 * 22 - 1  # one is never observed
    module.save(tmp_path / "model")
    assert share_mapped_rightly(estate, tmp_path / "model", tmp_path / "B") > 0.97
    rescaled = RasterStack(estate.cube, start="2005", end="2005", scale=1000) & Labels(labels)
    with pytest.raises(InputError, match="another scale"):
        plain_trainer(1).fit(module, PatchDataModule(rescaled, samplers["val_sampler"], CLASSES))
    with pytest.raises(InputError, match="no batches for a CRF"):
        plain_trainer(1).fit(CRF(module.model), data)


def test_patches_without_a_label_leave_the_weights_finite(estate, labels):
    dataset = RasterStack(estate.cube, start="2005", end="2005") & Labels(labels)
    model = PatchDataModule(dataset, GridGeoSampler(dataset, 12), CLASSES).new_model(hidden=[8, 8])
    x, y, _ = dataset.bounds
    unlabelled_strip = [(slice(x.stop - 200, x.stop), slice(y.start, y.start + 200))] * 2
    data = PatchDataModule(dataset, unlabelled_strip, CLASSES, val_sampler=unlabelled_strip)
    for module in (UTAE(model), UTAE(model, end_to_end=False)):
        plain_trainer(1).fit(module, data)
    assert all(np.isfinite(tensor).all() for tensor in model.state_dict().values())


def test_patches_that_cannot_be_learnt_from_are_refused(estate, labels):
    one_year = RasterStack(estate.cube, start="2005", end="2005")
    for dataset, classes, words in (
        (RasterStack(estate.cube) & Labels(labels), CLASSES, "runs from 2001 to 2006"),
        (one_year, CLASSES, "no mask"),
        (one_year & Labels(labels), {7: "a", 8: "b"}, "no observed pixel with one of the codes"),
        (Labels(labels), CLASSES, "holds 0 of palmap's datasets"),
    ):
        with pytest.raises(InputError, match=words):
            PatchDataModule(dataset, GridGeoSampler(dataset, 12), classes).new_model()
