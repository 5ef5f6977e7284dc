"""`palmap smooth`: the HMM on given maps, and the input that it refuses."""

import json

import numpy as np
import pytest
import rasterio
from hmmlearn.hmm import CategoricalHMM

from palmap.core.errors import InputError
from palmap.data.maps.plantation_maps import PlantationMap
from palmap.methods.landcover.report import read_panels
from tests.builders import write_tif

HMM = {
    "classes": [9, 3, 300],
    "initial": [0.2, 0.5, 0.3],
    "transition": [[0.96, 0.0, 0.04], [0.03, 0.9, 0.07], [0.11, 0.02, 0.87]],
    "emission": [[0.8, 0.11, 0.06, 0.03], [0.13, 0.82, 0.04, 0.01], [0.09, 0.05, 0.84, 0.02]],
}


def test_a_given_hmm_decodes_as_hmmlearn_does(smooth, tmp_path):
    (tmp_path / "h.json").write_text(json.dumps(HMM))
    codes = np.array(HMM["classes"], "uint16")
    symbols = np.random.default_rng(0).integers(3, size=(10, 9, 8))
    settings = f"hmm.path={tmp_path}/h.json", "sieve.min_pixels=0", "block.size=3"
    smoothed = smooth(codes[symbols], *settings)
    peer = CategoricalHMM(3, n_features=4)
    peer.startprob_ = np.array(HMM["initial"])
    peer.transmat_ = np.array(HMM["transition"])
    peer.emissionprob_ = np.array(HMM["emission"])
    expected = peer.predict(symbols.reshape(10, -1).T.reshape(-1, 1), [10] * 72)
    np.testing.assert_array_equal(smoothed.reshape(10, -1).T.ravel(), codes[expected])
    assert json.loads((tmp_path / "out/hmm.json").read_text()) == HMM | {"format_version": 1}


def test_a_fitted_hmm_removes_noise_and_keeps_codes_and_nodata(smooth, tmp_path):
    rng = np.random.default_rng(0)
    truth = np.where(np.arange(10)[:, None, None] < rng.integers(2, 25, (40, 40)), 3, 0)
    noisy = np.where(rng.random(truth.shape) < 0.1, 3 - truth, truth).astype("uint8")
    noisy[4] = noisy[:, 0, 0] = 27  # nodata in a whole year, and in all years of a pixel
    smoothed = smooth(noisy)
    assert (smoothed == truth).mean() > 0.965
    assert (smoothed == 27).sum() == (smoothed[:, 0, 0] == 27).sum() == 10
    hmm = json.loads((tmp_path / "out/hmm.json").read_text())
    assert hmm["classes"] == [0, 3]
    np.testing.assert_allclose(np.diag(hmm["emission"]), 0.9, atol=0.02)
    with rasterio.open(tmp_path / "out/classes.tif") as raster:
        assert raster.nodata == 27 and raster.descriptions == tuple(map(str, range(2010, 2020)))


def test_an_unfinished_runs_folder_is_not_taken_for_a_tile(smooth, tmp_path, capsys):
    out = tmp_path / "out"
    maps = np.full((10, 9, 8), 3, "uint8")
    maps[:, :4] = 9
    smooth(maps)
    assert "also holds" not in capsys.readouterr().err
    (out / ".partial-killed").mkdir()
    for name in ("classes.tif", "species.tif"):
        (out / ".partial-killed" / name).write_bytes(b"II*")
    assert len(read_panels(out)) == 1
    write_tif(out / "classes.tif", maps[:1], ["2010"], 0)
    write_tif(out / "conversion_year.tif", maps[:1], ["2010"], 0)
    (tile_maps,) = PlantationMap("mask", str(out), None).tiles
    assert [layer.path.name for layer in tile_maps.layers] == ["classes.tif"]


def test_a_fault_in_a_plantation_map_names_its_own_key(tmp_path):
    for name in ("a.tif", "b.tif"):
        write_tif(tmp_path / name, np.ones((1, 4, 4), "uint8"), ["2010"], 0)
    with pytest.raises(InputError, match=r"^mask has 2 maps of 2010"):
        PlantationMap("mask", str(tmp_path), None)


def test_a_long_gap_between_maps_allows_more_change(smooth):
    maps = np.array([1, 1, 2, 1, 1], "uint8")[:, None, None]
    settings = "hmm.fit=false", "hmm.accuracy=0.8"
    assert smooth(maps, *settings, "maps.first_year=2000", years=None)[2] == 1
    assert smooth(maps, *settings, years=[1990, 1991, 2005, 2019, 2020])[2] == 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"classes": [9, 4, 300]}, "the codes 3"),
        ({"classes": [9, 9, 3]}, "distinct codes"),
        ({"initial": [0.5, 0.5]}, '"initial" has the shape (2,)'),
        ({"initial": [0.5, 0.5, 0.5]}, "sum to 1"),
        ({"emission": [[1], [1, 0]]}, '"emission" is missing, or is not a regular'),
    ],
)
def test_a_bad_hmm_file_is_refused(refused, tmp_path, change, message):
    (tmp_path / "h.json").write_text(json.dumps(HMM | change))
    path = write_tif(tmp_path / "m.tif", np.full((2, 2, 2), 3, "uint8"), [2001, 2002])
    assert message in refused("smooth", f"maps.path={path}", f"hmm.path={tmp_path}/h.json")


@pytest.mark.parametrize(
    ("values", "years", "message"),
    [
        (np.ones((2, 9, 9)), None, "maps.first_year"),
        (np.ones((2, 9, 9)), [2001, 2001], "2 maps of 2001"),
        (np.ones((2, 9, 9)), [1901, 2090], "limit is 128 years"),
        (np.full((2, 9, 9), 0.5), [2001, 2002], "0.5, which is no class code"),
        (np.arange(162.0).reshape(2, 9, 9), [2001, 2002], "limit is 64 classes"),
        (np.full((2, 9, 9), np.nan), [2001, 2002], "is nodata"),
    ],
)
def test_bad_maps_are_refused(refused, tmp_path, values, years, message):
    assert message in refused("smooth", f"maps.path={write_tif(tmp_path / 'm.tif', values, years)}")
