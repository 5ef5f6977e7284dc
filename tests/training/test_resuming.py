import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from palmap.training import fitter
from palmap.training.tracking import Tracker
from tests.builders import QUICK, palmap, weights
from tests.wandb_files import read_runs

TRAIN = Path(__file__).parents[2] / "train.py"


@pytest.fixture
def stop_at(monkeypatch):
    """Make a run save every epoch, and be interrupted once, at the end of a stage's epoch."""
    monkeypatch.setattr(fitter, "_SAVING_SHARE", 1e9)
    stops, seen = {}, []

    def log_epoch(self, figures):
        seen.extend((key[:-6], epoch) for key, epoch in figures.items() if key.endswith("/epoch"))
        if seen and stops.pop(seen[-1], False):
            raise KeyboardInterrupt

    monkeypatch.setattr(Tracker, "log_epoch", log_epoch)

    def arrange(*places):
        stops.update(dict.fromkeys(places, True))
        return seen

    return arrange


def test_a_run_stopped_in_every_kind_of_stage_ends_as_if_it_never_was(estate, stop_at, tmp_path):
    command = (
        "train", f"data.path={estate.cube}", f"labels.path={estate.points}", "model=tempcnn",
        "model.hidden=[4,8]", "pretrain.epochs=2", "trainer.max_epochs=3", "trainer.refit_epochs=2",
        "crf.end_to_end=true", "crf.epochs=2", "trainer.batch_size=8", "pretrain.unlabelled=99",
    )  # fmt: skip
    assert palmap(*command, f"out={tmp_path}/whole") == 0
    places = [
        ("pretrain_tempcnn", 1),
        ("ensemble", 2),
        ("crf_end_to_end", 1),
        ("refit/ensemble", 1),
    ]
    seen = stop_at(*places)
    seen.clear()
    assert [palmap(*command, f"out={tmp_path}/cut") for _ in range(5)] == [130] * 4 + [0]
    # Only the epoch in which it was stopped ran twice.
    assert sorted(p for p in set(seen) if seen.count(p) > 1 and p[0] != "hmm") == sorted(places)
    for name in ("model/weights.safetensors", "logs/metrics.csv", "predictions.csv"):
        assert (tmp_path / "cut" / name).read_bytes() == (tmp_path / "whole" / name).read_bytes()
    assert not list((tmp_path / "cut").glob(".*"))


@pytest.mark.parametrize("change", ["samples", "settings", "damage"])
def test_what_no_longer_holds_is_not_resumed(series, stop_at, tmp_path, capsys, change):
    table, out = pd.read_csv(series), tmp_path / "A"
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
    said = capsys.readouterr().err
    assert "Resuming" not in said and ("starts anew" in said or "starts again" in said)
    assert palmap(*command, f"out={tmp_path}/B") == 0
    assert weights(out) == weights(tmp_path / "B") and not list(out.glob(".*"))


def test_a_killed_process_resumes_with_the_same_wandb_run(
    series, offline, tmp_path, capsys, monkeypatch
):
    monkeypatch.delenv("WANDB_SERVICE", raising=False)  # or it would borrow this process's
    settings = f"data.path={series}", *QUICK[:2], "trainer.max_epochs=12", "trainer.patience=null"
    command = [sys.executable, TRAIN, *settings, *offline, f"out={tmp_path}/A"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not list(tmp_path.glob("A/.resume-*/ensemble.*")):
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(0.01)
        process.kill()
    assert process.returncode == -signal.SIGKILL and list(tmp_path.glob("A/.partial-*"))
    assert palmap("train", *settings, *offline, f"out={tmp_path}/A") == 0
    said = capsys.readouterr().err
    assert "Resuming rbm2: done" in said and "Resuming ensemble: at epoch" in said
    assert palmap("train", *settings, f"out={tmp_path}/B") == 0
    assert weights(tmp_path / "A") == weights(tmp_path / "B") and not list(tmp_path.glob("A/.*"))

    first, second = sorted(tmp_path.glob("A/wandb/offline-run-*"))
    assert first.name.split("-")[-1] == second.name.split("-")[-1]
    first.rename(tmp_path / "killed")  # its file may end anywhere
    (resumed,) = read_runs(tmp_path / "A")
    assert resumed.history[0]["ensemble/epoch"] > 0 and resumed.exit_codes == [0]
