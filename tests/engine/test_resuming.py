"""Jobs that are killed, run out of disk, meet bad files or each other, or gain a year."""

import json
import resource
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from palmap.commands import predict
from palmap.config.launch import launch
from palmap.methods.landcover import pipeline
from palmap.methods.landcover.outputs import maps
from palmap.methods.landcover.settings import PREDICT
from palmap.models.checkpoint import load_model, save_model
from tests.builders import palmap, read_tif, write_tif


def vote_blocks(ragged, out):
    """Return how many blocks of votes the last run computed, and how many it reused."""
    counts = ragged.summary(out)["blocks"]["votes"]
    return counts["computed"], counts["reused"]


def test_a_killed_job_leaves_no_product_and_goes_on_with_other_blocks(ragged, tmp_path):
    command = [sys.executable, "-m", "palmap", *ragged.command(tmp_path, "block.size=3")]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        while len(list(tmp_path.glob(".evidence/*/2003-*/votes/[!.]*"))) < 60:
            assert process.poll() is None
            time.sleep(0.01)
        process.kill()
    assert not list(tmp_path.glob("[!.]*"))
    next(tmp_path.glob(".evidence/*/2004-*/votes/[!.]*")).write_bytes(b"\0")  # as after a power cut
    ragged.assert_as_reference(ragged.run(tmp_path, "block.size=7"))
    computed, reused = vote_blocks(ragged, tmp_path)
    assert reused > 30 and computed > 60


@pytest.mark.parametrize("limit", [3000, 20_000, 70_000])
def test_a_full_disk_leaves_no_product(ragged, tmp_path, capsys, limit):
    """At these sizes the votes fail, the posteriors, and the draft that GDAL writes."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, before[1]))
    try:
        ragged.run(tmp_path, status=1)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert "Make room" in capsys.readouterr().err and not list(tmp_path.glob("[!.]*"))
    ragged.assert_as_reference(ragged.run(tmp_path))
    blocks = ragged.summary(tmp_path)["blocks"]
    assert blocks["votes"]["computed"] == (4 if limit == 3000 else 0)
    assert blocks["smoothing"]["reused"] == (1 if limit == 70_000 else 0)


@pytest.mark.parametrize("step", ["finish_tiles", "write_catalogue"])
def test_smoothing_that_was_stopped_is_not_taken_for_that_of_other_settings(
    ragged, tmp_path, monkeypatch, step
):
    def stop(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(pipeline if step == "finish_tiles" else maps, step, stop)
        ragged.run(tmp_path, "sieve.min_pixels=99", status=130)
    ragged.assert_as_reference(ragged.run(tmp_path))
    assert vote_blocks(ragged, tmp_path) == (0, 4)


def test_a_new_year_reuses_the_others_and_a_changed_file_only_redoes_its_own(ragged, tmp_path):
    data = ragged.write(tmp_path / "whole", range(2001, 2004))
    out = tmp_path / "B"
    ragged.run(out, data=data)
    ragged.assert_as_reference(ragged.run(out, data=ragged.write(data, [2004])))
    assert vote_blocks(ragged, out) == (1, 3)
    ragged.assert_as_reference(ragged.run(out, data=ragged.write(data, [2002])))
    assert vote_blocks(ragged, out) == (1, 3) and len(list(out.glob(".evidence/whole/*"))) == 4


def test_a_shorter_record_names_the_species_that_it_would_have_alone(ragged, tmp_path):
    keys = "data.end=2002-12-31", "sieve.classes=[forest]"
    alone = ragged.run(tmp_path / "a", *keys)
    ragged.run(tmp_path / "b", "workers=1", f"evidence.path={tmp_path}/e")
    again = ragged.run(tmp_path / "c", *keys, f"evidence.path={tmp_path}/e", "evidence.keep=false")
    assert ragged.products(again) == ragged.products(alone) and vote_blocks(ragged, again) == (0, 2)
    assert sorted(path.name[:4] for path in tmp_path.glob("e/whole/*")) == ["2003", "2004"]


def test_a_changed_model_or_reading_reuses_nothing(ragged, tmp_path):
    model = load_model(ragged.model)
    out = tmp_path / "B"
    save_model(model, tmp_path / "model")
    checkpoint = f"checkpoint={tmp_path}/model"
    ragged.run(out, checkpoint)
    model.ensemble.networks[0].biases[-1][:, 0] += 3
    shutil.rmtree(tmp_path / "model")
    save_model(model, tmp_path / "model")
    assert ragged.products(ragged.run(out, checkpoint)) != ragged.products(ragged.reference)
    assert vote_blocks(ragged, out) == (4, 0)
    for key in ("data.scale=0.00011", "data.nodata=[900]", "species.enabled=false"):
        ragged.run(out, checkpoint, "overwrite=true")
        assert vote_blocks(ragged, ragged.run(out, checkpoint, key, "overwrite=true")) == (4, 0)


def test_two_jobs_on_one_folder_take_turns(ragged, tmp_path):
    composed = []
    launch(PREDICT, ragged.command(tmp_path, "hmm.fit=false")[1:], composed.append)
    (settings,) = composed
    with_other_blocks = replace(settings, block=replace(settings.block, size=20))
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(predict.run, [settings, with_other_blocks]))
    ragged.assert_as_reference(tmp_path)
    assert vote_blocks(ragged, tmp_path)[0] == 0


@pytest.mark.parametrize("damage", ["cut short", "inside", "no band"])
def test_a_bad_tile_stops_the_job_or_is_left_out(ragged, tmp_path, capsys, damage):
    data = tmp_path / "tiles"
    out = tmp_path / "B"
    ragged.write(data / "west", cols=(0, 20))
    bad = ragged.write(data / "east", cols=(20, 44)) / "nir_2002.tif"
    content = bad.read_bytes()
    bad.write_bytes(
        content[:3000] if damage == "cut short" else content[:9000] + bytes(900) + content[9900:]
    )
    if damage == "no band":
        for path in data.glob("east/nir*"):
            path.unlink()
    cause = "needs the bands nir" if damage == "no band" else "nir_2002.tif"

    ragged.run(out, data=data, status=2)
    assert cause in capsys.readouterr().err and out.exists() == (damage == "inside")
    ragged.run(out, "on_error=skip", data=data, status=3)
    assert "leave out the tiles east" in capsys.readouterr().err
    summary = ragged.summary(out)
    alone = ragged.run(tmp_path / "C", data=data / "west")
    assert summary["mapped"] == ["west"] and cause in summary["left_out"]["east"]
    assert ragged.products(out) == ragged.products(alone)
    shutil.rmtree(data / "east")
    ragged.run(out, data=ragged.write(data / "east", cols=(20, 44)).parent)
    assert vote_blocks(ragged, out) == (4, 4)
    np.testing.assert_array_equal(
        read_tif(out / "classes.vrt"), read_tif(ragged.reference / "classes.vrt")
    )


def test_the_maps_of_a_tile_that_has_left_the_input_stay_and_are_named(ragged, tmp_path, capsys):
    data = tmp_path / "tiles"
    out = tmp_path / "B"
    ragged.write(data / "west", cols=(0, 20))
    ragged.run(out, data=ragged.write(data / "east", cols=(20, 44)).parent)
    assert "earlier run" not in capsys.readouterr().err
    ragged.run(out, "overwrite=true", data=data / "west")
    assert "also holds the maps of east, from an earlier run" in capsys.readouterr().err
    assert (out / "east/classes.tif").exists() and read_tif(out / "classes.vrt").shape[-1] == 20


def test_smooth_leaves_out_a_bad_tile_too(tmp_path, refused):
    path = write_tif(
        tmp_path / "maps/west/classes.tif", np.ones((3, 4, 4), "uint8"), [2001, 2002, 2003]
    )
    (tmp_path / "maps/east").mkdir()
    (tmp_path / "maps/east/classes.tif").write_bytes(path.read_bytes()[:100])
    command = "smooth", f"maps.path={tmp_path}/maps"
    assert "east/classes.tif" in refused(*command)
    assert palmap(*command, "on_error=skip", f"out={tmp_path}/B") == 3
    summary = json.loads((tmp_path / "B/summary.json").read_text())
    assert summary["mapped"] == ["west"] and "east/classes.tif" in summary["unreadable"][0]


def test_results_inside_the_input_folder_are_not_taken_for_imagery(ragged, tmp_path):
    data = ragged.write(tmp_path / "whole")
    ragged.run(data / "maps", data=data)
    ragged.assert_as_reference(ragged.run(data / "maps", data=data))
