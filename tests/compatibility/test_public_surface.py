"""All that release 6552f1c offered to programs is still there. The surface may only grow."""

import errno
import inspect
import re
import runpy
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from torchgeo.datasets import GeoDataset

from palmap import api
from palmap.data import datasets
from tests.builders import read_tif, write_tif
from tests.compatibility import surface
from tests.compatibility.released import on_each_message, run
from tests.compatibility.surface import SURFACE

STATUS = SURFACE["exit_statuses"]
SMOOTH = "smooth maps.path=yearly.tif hmm.path=mapped/hmm.json sieve.enabled=false out=new"


def released_defaults(command):
    """Look up a command's keys. The snapshot names a section if the command takes all of it."""
    names = SURFACE["commands"][command]["keys"]
    return {
        key: default
        for key, default in surface.dotted(SURFACE["defaults"]).items()
        if key in names or key.partition(".")[0] in names
    }


def cut_to(current, released):
    """Leave out what was added since the release."""
    return {key: value for key, value in current.items() if key in released}


@pytest.mark.parametrize("command", SURFACE["commands"])
def test_a_command_keeps_its_keys_and_defaults(command):
    assert re.search(rf"^\s*{command}\b", surface.printed_by("--help"), re.MULTILINE)
    released = released_defaults(command)
    assert cut_to(surface.defaults_of(command), released) == released


@pytest.mark.parametrize("command", SURFACE["commands"])
def test_a_command_keeps_its_groups(command, capsys):
    """The first key that a command does not take is the one that it names."""
    groups = SURFACE["commands"][command]["groups"]
    choices = " ".join(f"{group}={SURFACE['groups'][group][0]}" for group in groups)
    assert run(f"{command} {choices} no_such_key=1") == STATUS["bad_input"]
    assert "no_such_key" in capsys.readouterr().err


@pytest.mark.parametrize("group", SURFACE["groups"])
def test_a_group_keeps_its_choices(group, capsys):
    assert run(f"train {group}=no_such_choice") == STATUS["bad_input"]
    offered = re.findall(r"\w+", capsys.readouterr().err)
    assert [choice for choice in SURFACE["groups"][group] if choice not in offered] == []


@pytest.mark.parametrize("command_line", SURFACE["choices"])
def test_choices_keep_their_meaning(command_line):
    changes = SURFACE["choices"][command_line]
    defaults = released_defaults(command_line.split()[0])
    filled_mappings = {key.rpartition(".")[0] for key in changes}
    released = {key: value for key, value in defaults.items() if key not in filled_mappings}
    released |= changes
    # `accurate` stands for the best recipe that we know. The released one has a name of its own.
    command_line = command_line.replace("experiment=accurate", "experiment=committee")
    assert cut_to(surface.settings_of(command_line), released) == released


@pytest.mark.parametrize("name", SURFACE["outputs"])
def test_a_run_keeps_its_files(project, name):
    command_line = SURFACE["outputs"][name]["run"]
    surface.write_more_inputs(project)
    assert run(f"{command_line} out=new") == STATUS["done"]

    released_files = SURFACE["outputs"][name]["files"]
    surface.assert_holds_files(project / "new", released_files)

    if "config.yaml" in released_files:
        record = yaml.safe_load(Path("new/config.yaml").read_text())
        command = command_line.split()[0]
        assert record["command"] == command
        assert {"format_version", "palmap_version"} <= record.keys()
        for key in released_defaults(command):
            section, _, inner_key = key.partition(".")
            assert inner_key in record[section] if inner_key else section in record, key


def test_inspect_describes_its_input_and_writes_nothing(project):
    files_before = set(project.rglob("*"))
    description = surface.printed_by("inspect data.path=cube")
    assert [word for word in ("red", "nir", "2001-01-01") if word not in description] == []
    assert set(project.rglob("*")) == files_before


def test_the_status_of_bad_input(project, capsys):
    assert run("smooth maps.path=absent.tif out=new") == STATUS["bad_input"]
    assert capsys.readouterr().err.startswith("error: ")
    assert not (project / "new").exists()


def test_the_status_of_a_full_disk(project):
    def fail():
        raise OSError(errno.ENOSPC, "No space left on device")

    with on_each_message(fail):
        assert run(SMOOTH) == STATUS["machine_failed"]


@pytest.mark.parametrize("signal_number", [signal.SIGINT, signal.SIGTERM])
def test_the_status_of_a_stopped_run(project, signal_number):
    # A shell's background job ignores SIGINT, and an unhandled SIGTERM would end pytest.
    stand_in = signal.default_int_handler if signal_number == signal.SIGINT else signal.SIG_IGN
    previous_handler = signal.signal(signal_number, stand_in)
    try:
        with on_each_message(lambda: signal.raise_signal(signal_number)):
            assert run(SMOOTH) == STATUS["stopped"]
    finally:
        signal.signal(signal_number, previous_handler)


def test_a_skipped_file_gives_its_status_and_its_exception(project):
    shutil.copytree("cube", "tiles/whole")
    write_tif(Path("tiles/damaged/nir.tif"), np.ones((1, 4, 4), "float32"), ["2001-01-01"])
    Path("tiles/damaged/red.tif").write_bytes(b"not a raster")
    inputs = "checkpoint=trained data.path=tiles"
    assert run(f"predict {inputs} on_error=skip out=new") == STATUS["incomplete"]
    assert Path("new/whole/classes.tif").is_file()
    with pytest.raises(api.Incomplete):
        api.predict("trained", "tiles", out="new", settings={"on_error": "skip"})
    assert issubclass(api.Incomplete, api.InputError)


def test_python_runs_the_package(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["palmap", "--version"])
    with pytest.raises(SystemExit) as exit_info:
        runpy.run_module("palmap", run_name="__main__")
    assert exit_info.value.code == STATUS["done"]
    assert re.match(r"palmap \d+\.\d+", capsys.readouterr().out)


def assert_takes_released_calls(function, released):
    """A keyword may become positional too, and optional arguments may follow the released ones."""
    current = surface.signature_of(function)
    assert current["positional"][: len(released["positional"])] == released["positional"]
    assert set(released["keyword"]) <= {*current["positional"], *current["keyword"]}
    assert cut_to(current["defaults"], released["defaults"]) == released["defaults"]
    names = {*released["positional"], *released["keyword"]}
    inspect.signature(function).bind(**dict.fromkeys(names - released["defaults"].keys()))


def test_the_modules_export_their_names():
    assert {*SURFACE["api"], *SURFACE["api_exceptions"]} <= set(api.__all__)
    assert set(SURFACE["datasets"]) <= set(datasets.__all__)


@pytest.mark.parametrize("name", SURFACE["api"])
def test_a_function_keeps_its_signature_and_reaches_its_command(name, tmp_path):
    function = getattr(api, name)
    released = SURFACE["api"][name]
    assert_takes_released_calls(function, released)
    inputs = [tmp_path / "absent"] * len(released["positional"])
    with pytest.raises(api.InputError, match="absent"):
        function(*inputs, out=tmp_path / "new", settings={"seed": 1})


def test_a_function_returns_its_folder(project):
    assert api.extract("cube", "points.csv", out="new") == Path("new")
    assert Path("new/series.csv").is_file()
    assert api.report("smoothed") == Path("smoothed")
    assert Path("smoothed/report.html").is_file()


@pytest.mark.parametrize(
    ("name", "file_name", "stored_red"),
    [
        ("Modis", "MOD09A1.061_sur_refl_b01_doy2020001_aid0001.tif", 750),
        ("Landsat", "LC08_L2SP_119062_20200101_20200823_02_T1_SR_B4.TIF", 10_000),
        ("Sentinel2", "T49MGT_20200101T023551_B04_10m.tif", 750),
    ],
)
def test_a_dataset_reads_its_sensor(tmp_path, name, file_name, stored_red):
    dataset_class = getattr(datasets, name)
    assert_takes_released_calls(dataset_class, SURFACE["datasets"][name])
    write_tif(tmp_path / file_name, np.full((1, 4, 4), stored_red, "uint16"))
    dataset = dataset_class(tmp_path, bands=["red"], transforms=lambda patch: patch["image"])
    assert isinstance(dataset, GeoDataset)
    np.testing.assert_allclose(dataset[:], np.full((1, 1, 4, 4), 0.075), atol=1e-6)


def test_a_patch_keeps_its_keys_and_their_meaning(project):
    assert_takes_released_calls(datasets.RasterStack, SURFACE["datasets"]["RasterStack"])
    settings = SURFACE["defaults"]["data"] | {"bands": ["red", "nir"], "end": "2001"}
    del settings["path"]
    patch = datasets.RasterStack("cube", **settings)[:]

    assert {key: str(patch[key].dtype) for key in SURFACE["patch"]} == SURFACE["patch"]
    assert "bounds" in patch
    assert "transform" in patch or "crs" in patch  # by torchgeo's version
    stored = np.stack([read_tif(f"cube/{band}.tif")[:6] for band in ("red", "nir")], axis=1)
    np.testing.assert_array_equal(patch["image"], np.where(stored == -1, np.nan, stored))
    np.testing.assert_array_equal(patch["valid"], stored != -1)
    dates = np.datetime64("2001-01-01") + np.arange(0, 365, 64)
    np.testing.assert_array_equal(patch["dates"], dates.astype(int))
