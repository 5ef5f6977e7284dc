import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from palmap.training import stage_trainer
from palmap.training.tracking import Tracker
from tests.builders import QUICK, palmap, weights
from tests.wandb_files import read_runs

TRAIN = Path(__file__).parents[2] / "train.py"


@pytest.fixture
def stop_at(monkeypatch):
    """Make a run save every epoch, and be interrupted once at the end of each (stage, epoch).

    The function returns a list that gets every (stage, epoch) that is trained.
    """
    monkeypatch.setattr(stage_trainer, "_MAX_SAVING_SHARE", 1e9)
    pending_stops = set()
    trained_epochs = []

    def log_epoch(self, metrics):
        for key, epoch in metrics.items():
            if key.endswith("/epoch"):
                trained_epochs.append((key.removesuffix("/epoch"), epoch))
        if trained_epochs and trained_epochs[-1] in pending_stops:
            pending_stops.remove(trained_epochs[-1])
            raise KeyboardInterrupt

    monkeypatch.setattr(Tracker, "log_epoch", log_epoch)

    def add_stops(*stops):
        pending_stops.update(stops)
        return trained_epochs

    return add_stops


def test_a_run_stopped_in_every_kind_of_stage_ends_as_if_it_never_was(estate, stop_at, tmp_path):
    command = (
        "train", f"data.path={estate.cube}", f"labels.path={estate.points}", "model=tempcnn",
        "model.hidden=[4,8]", "pretrain.epochs=2", "trainer.max_epochs=3", "trainer.refit_epochs=2",
        "crf.end_to_end=true", "crf.epochs=2", "trainer.batch_size=8", "pretrain.unlabelled=99",
    )  # fmt: skip
    assert palmap(*command, f"out={tmp_path}/whole") == 0
    stops = [
        ("pretrain_tempcnn", 1),
        ("ensemble", 2),
        ("crf_end_to_end", 1),
        ("refit/ensemble", 1),
    ]
    trained_epochs = stop_at(*stops)
    trained_epochs.clear()
    assert [palmap(*command, f"out={tmp_path}/cut") for _ in range(5)] == [130] * 4 + [0]
    # Only the epoch in which it was stopped ran twice.
    repeated = {epoch for epoch in trained_epochs if trained_epochs.count(epoch) > 1}
    assert {(stage, epoch) for stage, epoch in repeated if stage not in ("hmm", "history")} == set(
        stops
    )
    for name in ("model/weights.safetensors", "logs/metrics.csv", "predictions.csv"):
        assert (tmp_path / "cut" / name).read_bytes() == (tmp_path / "whole" / name).read_bytes()
    assert not list((tmp_path / "cut").glob(".*"))


@pytest.mark.parametrize("change", ["samples", "settings", "damage"])
def test_what_no_longer_holds_is_not_resumed(series, stop_at, tmp_path, capsys, change):
    table = pd.read_csv(series)
    out = tmp_path / "A"
    table.to_csv(tmp_path / "s.csv", index=False)
    command = ["train", f"data.path={tmp_path}/s.csv", *QUICK]
    stop_at(("ensemble", 1))
    assert palmap(*command, f"out={out}") == 130
    assert f"again with out={out}" in capsys.readouterr().err
    if change == "samples":
        table.assign(red=table["red"] * 1.1).to_csv(tmp_path / "s.csv", index=False)
    elif change == "settings":
        command.append("seed=1")
    else:
        for path in out.glob(".resume-*/*.safetensors"):
            path.write_bytes(path.read_bytes()[:-9])
    assert palmap(*command, f"out={out}") == 0
    messages = capsys.readouterr().err
    assert "Resuming" not in messages and ("starts anew" in messages or "starts again" in messages)
    assert palmap(*command, f"out={tmp_path}/B") == 0
    assert weights(out) == weights(tmp_path / "B") and not list(out.glob(".*"))


def test_a_killed_process_resumes_with_the_same_wandb_run(
    series, offline, tmp_path, capsys, monkeypatch
):
    monkeypatch.delenv("WANDB_SERVICE", raising=False)  # or it would borrow this process's
    overrides = f"data.path={series}", *QUICK[:2], "trainer.max_epochs=12", "trainer.patience=null"
    command = [sys.executable, TRAIN, *overrides, *offline, f"out={tmp_path}/A"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not list(tmp_path.glob("A/.resume-*/ensemble.*")):
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(0.01)
        process.kill()
    assert process.returncode == -signal.SIGKILL and list(tmp_path.glob("A/.partial-*"))
    assert palmap("train", *overrides, *offline, f"out={tmp_path}/A") == 0
    messages = capsys.readouterr().err
    assert "Resuming rbm2: done" in messages and "Resuming ensemble: at epoch" in messages
    assert palmap("train", *overrides, f"out={tmp_path}/B") == 0
    assert weights(tmp_path / "A") == weights(tmp_path / "B") and not list(tmp_path.glob("A/.*"))

    first, second = sorted(tmp_path.glob("A/wandb/offline-run-*"))
    assert first.name.split("-")[-1] == second.name.split("-")[-1]
    first.rename(tmp_path / "killed")  # its file may end anywhere
    (resumed,) = read_runs(tmp_path / "A")
    assert resumed.history[0]["ensemble/epoch"] > 0 and resumed.exit_codes == [0]
