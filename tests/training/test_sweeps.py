import json
import multiprocessing
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from palmap.training import sweeps
from tests.builders import QUICK, palmap, weights

TRAIN = Path(__file__).parents[2] / "train.py"


def test_a_sweep_gives_each_job_a_folder_and_a_seed_its_own_weights(series, tmp_path):
    assert (
        palmap("train", "-m", f"data.path={series}", *QUICK, "seed=0,1,0", f"out={tmp_path}") == 0
    )
    first, second, again = (weights(tmp_path / job) for job in "012")
    assert first == again != second


@pytest.mark.parametrize(
    ("swept", "message"),
    [
        (["trainer.batch_size=32,0"], "trainer.batch_size=0 is out of range"),
        (["model=dbn,tempcn"], "tempcn"),
        (["model=dbn,ltae", "model.options.heads=2"], "dbn has no option heads"),
        (["model=ltae", "model.options.dropout=0.1,7"], "model.options.dropout=7"),
        (["sweeper=optuna", "model.balance=interval(0.5,1.5)"], "model.balance=1.5"),
    ],
)
def test_a_bad_value_fails_before_the_first_job(series, refused, swept, message):
    assert message in refused("train", "-m", f"data.path={series}", *swept)


def test_a_sweep_finds_the_users_own_configs(series, tmp_path):
    (tmp_path / "mine/model").mkdir(parents=True)
    (tmp_path / "mine/model/few.yaml").write_text("encoder: forest\noptions: {trees: 3}")
    settings = f"data.path={series}", "model=few", "--config-dir", tmp_path / "mine"
    assert palmap("train", "-m", *settings, f"out={tmp_path}") == 0
    saved = json.loads((tmp_path / "0/model/model.json").read_text())
    assert saved["networks"] == [
        {"encoder": "forest", "options": {"trees": 3, "depth": None, "features": None}}
    ]


@pytest.mark.parametrize(("poor", "sign"), [("1e-8", "accuracy 0.333"), ("1e30", "diverged")])
def test_optuna_finds_the_rate_that_learns(series, tmp_path, capsys, poor, sign):
    rates = f"trainer.learning_rate={poor},0.02", "sweeper=optuna", "hydra.sweeper.n_trials=3"
    settings = (
        f"data.path={series}",
        *QUICK[:3],
        "pretrain.enabled=false",
        "objective=overall_accuracy",
    )
    assert palmap("train", *settings, *rates, f"out={tmp_path}") == 0
    said = capsys.readouterr().err
    assert sign in said and "Best objective 1.0000, with trainer.learning_rate=0.02" in said
    figures = [json.loads(path.read_text()) for path in tmp_path.glob("*/metrics.json")]
    assert all(job["objective"] == job["overall_accuracy"] for job in figures)


def test_a_search_in_which_all_fail_says_so(tmp_path, capsys):
    settings = "data.path=nowhere.csv", "sweeper=optuna", "hydra.sweeper.n_trials=2", "seed=0,1"
    assert palmap("train", *settings, f"out={tmp_path}") == 2
    assert capsys.readouterr().err.endswith(
        "Every job of the sweep failed. Their messages are above.\n"
    )


def test_a_missing_plugin_names_its_extra(refused, monkeypatch):
    monkeypatch.setattr(sweeps, "find_spec", lambda name: None)
    assert "palmap[slurm]" in refused("train", "launcher=slurm")


def test_the_slurm_config_runs_through_submitits_local_executor(estate, tmp_path, monkeypatch):
    import submitit

    asked = {}

    class Local(submitit.AutoExecutor):
        def __init__(self, cluster, folder, **options):
            asked.update(options, cluster=cluster)
            super().__init__(folder, "local")

        def update_parameters(self, **parameters):
            asked.update(parameters)
            super().update_parameters(timeout_min=parameters["timeout_min"])

    monkeypatch.setattr(submitit, "AutoExecutor", Local)
    inputs = f"data.path={estate.cube}", f"labels.path={estate.points}", f"cache.path={tmp_path}"
    assert palmap("train", *inputs, *QUICK, "seed=0,1", "launcher=slurm", f"out={tmp_path}/A") == 0
    assert (asked["cluster"], asked["gpus_per_node"], asked["tasks_per_node"]) == ("slurm", 1, 1)
    assert weights(tmp_path / "A/0") != weights(tmp_path / "A/1")
    # The jobs ran at once in processes of their own, and one of them read the imagery.
    logs = "".join(path.read_text() for path in tmp_path.glob("A/.submitit/*/*.err"))
    assert (logs.count("Using the samples cached"), logs.count("Held out by")) == (1, 2)


PLAIN = (
    "model=tempcnn", "model.hidden=[4,8]", "pretrain.epochs=1", "trainer.max_epochs=2",
    "trainer.patience=null", "trainer.calibrate=false", "model.balance=1", "pretrain.unlabelled=99",
)  # fmt: skip


def assert_each_validation_sample_counts_once(run):
    held, curves = pd.read_csv(run / "predictions.csv"), pd.read_csv(run / "logs/metrics.csv")
    assert set(curves["ensemble/validation_samples"].dropna()) == {len(held)}
    chances = [row[f"probability_{row['label']}"] for _, row in held.iterrows()]
    loss = pd.Series(-np.log(chances)).groupby(held["label"]).mean().mean()
    assert curves["ensemble/validation_loss"].dropna().iloc[-1] == pytest.approx(loss, abs=1e-5)
    assert (held["label"] == held["predicted"]).all()
    return len(held)


def test_ddp_in_a_sweep_scores_each_validation_sample_once(estate, tmp_path):
    inputs = f"data.path={estate.cube}", f"labels.path={estate.points}", *PLAIN, "crf.epochs=1"
    swept = "trainer=ddp", "trainer.validation_share=0.15,0.2", "crf.enabled=true"
    assert palmap("train", "-m", *inputs, *swept, f"out={tmp_path}") == 0
    counts = [assert_each_validation_sample_counts_once(tmp_path / job) for job in "01"]
    assert any(count % 2 for count in counts)  # else an even split would pass as well
    assert not multiprocessing.active_children()
    assert palmap("train", *inputs, "crf.enabled=true", f"out={tmp_path}/alone") == 0
    assert weights(tmp_path / "alone") != weights(tmp_path / "0")


def test_torchrun_starts_one_run(series, tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    torchrun += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    command = [*torchrun, TRAIN, f"data.path={series}", *PLAIN]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0 and done.stderr.count("Held out by") == 1, done.stderr
    (run,) = tmp_path.glob("outputs/*")
    assert_each_validation_sample_counts_once(run)
