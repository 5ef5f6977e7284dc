"""A user's own package adds an encoder through an entry point."""

import json
import re
import sys
import tomllib
from pathlib import Path

import pandas as pd
import pytest

from tests.builders import palmap

PAGE = (Path(__file__).parents[3] / "docs/lightning.md").read_text().partition("## Adding an")[2]
SHORT = "pretrain.epochs=1", "trainer.max_epochs=2", "trainer.learning_rate=0.02"


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Return a function that lays a package out as pip would, with the manual's encoder in it."""
    site = tmp_path / "site"
    site.mkdir()
    (site / "my_encoders.py").write_text(re.search("```python\n(.*?)```", PAGE, re.DOTALL)[1])
    monkeypatch.syspath_prepend(site)

    def add_package(name, entry_points):
        folder = site / f"{name}-1.0.dist-info"
        folder.mkdir()
        (folder / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
        lines = []
        for group, targets in entry_points.items():
            lines += [f"[{group}]", *(f"{key} = {target}" for key, target in targets.items())]
        (folder / "entry_points.txt").write_text("\n".join(lines))
        return folder

    yield add_package
    sys.modules.pop("my_encoders", None)


def test_the_manuals_plugin_trains_and_predicts_until_it_is_removed(
    install, series, tmp_path, refused
):
    project = tomllib.loads(re.search("```toml\n(.*?)```", PAGE, re.DOTALL)[1])["project"]
    package = install("my_encoders", project["entry-points"])
    keys = "model.encoder=pooling", "model.ensemble=softmax", "model.options.width=32"
    assert palmap("train", f"data.path={series}", *keys, *SHORT, f"out={tmp_path}/A") == 0
    command = "predict", f"data.path={series}", f"checkpoint={tmp_path}/A"
    assert palmap(*command, f"out={tmp_path}/B") == 0
    predictions = pd.read_csv(tmp_path / "B/predictions.csv")
    assert (predictions["predicted"] == predictions["label"]).all()

    (package / "entry_points.txt").unlink()
    message = refused(*command)
    assert "pooling" in message and "install its package" in message


@pytest.mark.parametrize("name", ["my_encoders", "my_encoders:Pooling", "my_encoders.Pooling"])
def test_a_models_file_cannot_name_a_module_to_import(
    install, series, model, tmp_path, refused, name
):
    copy = tmp_path / "model"
    copy.mkdir()
    for path in model.iterdir():
        (copy / path.name).write_bytes(path.read_bytes())
    description = json.loads((copy / "model.json").read_text())
    description["networks"][0]["encoder"] = name
    (copy / "model.json").write_text(json.dumps(description))
    assert "is not known" in refused("predict", f"data.path={series}", f"checkpoint={copy}")
    assert "my_encoders" not in sys.modules


def test_a_broken_or_ambiguous_plugin_is_named(install, series, refused):
    targets = {"absent": "gone:Encoder", "odd": "my_encoders", "twice": "my_encoders:Pooling"}
    install("first", {"palmap.encoders": targets})
    install("second", {"palmap.encoders": {"twice": "other:Pooling"}})
    for name, words in (
        ("absent", "cannot be imported"),
        ("odd", "must name a subclass"),
        ("twice", "Several packages"),
    ):
        assert words in refused("train", f"data.path={series}", f"model.encoder={name}")
