import hashlib
import json
from base64 import b64encode

import pandas as pd
import pytest
import wandb
from PIL import Image

from tests.builders import QUICK, palmap
from tests.wandb_files import read_runs

FOREST_RGB = 0x11, 0x63, 0x3A
PLANTATION_RGB = 0xE6, 0x9F, 0x00


def test_a_run_logs_its_config_curves_matrix_maps_and_model(estate, offline, tmp_path):
    inputs = f"data.path={estate.cube}", f"labels.path={estate.points}", *estate.LEGEND
    assert palmap("train", *inputs, *QUICK, *offline, f"out={tmp_path}") == 0
    (logged,) = read_runs(tmp_path)
    assert logged.exit_codes == [0] and logged.config["model"]["hidden"] == [16, 8]

    curves = pd.read_csv(tmp_path / "logs/metrics.csv")
    history = pd.DataFrame(logged.history)
    stages = "rbm1", "rbm2", "ensemble", "species", "hmm"
    assert all(logged.axes[f"{stage}/*"] == f"{stage}/epoch" for stage in stages)
    for name in curves:
        assert history[name].dropna().tolist() == pytest.approx(curves[name].dropna().tolist())

    last = logged.history[-1]
    metrics = json.loads((tmp_path / "metrics.json").read_text())
    assert last["calibration_error"] == metrics["calibration_error"] and last["f1/forest"] == 1
    table = json.loads((logged.files / last["confusion_matrix_table.path"]).read_text())
    assert [row[2] for row in table["data"]] == sum(metrics["confusion_matrix"]["counts"], [])  # noqa: RUF017
    for name in ("window", "held_out"):
        image = Image.open(logged.files / last[f"maps/{name}.path"]).convert("RGB")
        common_colours = {rgb for count, rgb in image.getcolors(2**20) if count > 50}
        assert {FOREST_RGB, PLANTATION_RGB} <= common_colours

    (model,) = (artifact for artifact in logged.artifacts if artifact.type == "model")
    assert {entry.path: entry.digest for entry in model.manifest.contents} == {
        path.name: b64encode(hashlib.md5(path.read_bytes()).digest()).decode()
        for path in (tmp_path / "model").iterdir()
    }


def test_a_sweeps_jobs_share_a_group_and_a_failed_one_is_closed(series, offline, tmp_path, capsys):
    overrides = f"data.path={series}", *QUICK[:3], "trainer.learning_rate=1e30,0.02", *offline
    assert palmap("train", "-m", *overrides, f"out={tmp_path}/rates") == 2
    assert "rates/0 failed: Training diverged" in capsys.readouterr().err
    (failed,) = read_runs(tmp_path / "rates/0")
    (done,) = read_runs(tmp_path / "rates/1")
    assert (failed.exit_codes, done.exit_codes) == ([1], [0])
    assert failed.run.run_group == done.run.run_group and done.run.run_group.startswith("rates-")
    assert failed.run.run_id != done.run.run_id and done.run.display_name == "rates/1"


def test_a_refusal_by_wandb_names_the_remedy(series, offline, refused, monkeypatch):
    def refuse(**_):
        raise wandb.UsageError("No API key configured.")

    monkeypatch.setattr(wandb, "init", refuse)
    assert "wandb login" in refused("train", f"data.path={series}", *offline)
