import json
import re

import numpy as np
import pytest
import rasterio
from scipy import ndimage

from tests.builders import palmap, read_tif, write_tif

JULY, NOVEMBER = ("0720", 61.4, 125.8), ("1125", 26.2, 159.5)


@pytest.fixture
def run(shared, tmp_path):
    def prepared(path, *settings):
        named = (text.format(shared / "scenes") for text in (f"data.path={path}", *settings))
        assert palmap("prepare", *named, f"out={tmp_path}/out", "overwrite=true") == 0
        name, record = next(
            iter(json.loads((tmp_path / "out/qa.json").read_text())["scenes"].items())
        )
        return record, read_tif(tmp_path / f"out/scenes/{name}.tif")

    return prepared


def etm(day, elevation, azimuth):
    path = f"{{}}/landsat_etm_july_nov_dem/*{day}*"
    return path, f"sun.elevation={elevation}", f"sun.azimuth={azimuth}"


def test_the_sentinel_pair_moves_west_and_south(run):
    reference = "reference.path={}/s2_coreg_pair/ref*"
    found = run("{}/s2_coreg_pair/tgt*", reference, "steps=register")[0]["register"]
    assert (found["shift_east_m"], found["shift_north_m"]) == pytest.approx((-6, -18), abs=1)


@pytest.mark.parametrize("moved", [(0.3, -0.45), (-2.6, 4.2)])
def test_a_known_shift_of_a_real_scene_is_recovered(run, shared, tmp_path, moved):
    path = shared / "scenes/landsat_tm_para_srtm/LT52240631988227CUB02_B5.TIF"
    with rasterio.open(path) as raster:
        image, place = raster.read(1), (raster.transform, raster.crs)
    shifted = np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(image), moved)).real
    scene = write_tif(tmp_path / "moved.tif", shifted[None].astype("float32"), None, None, *place)
    record, values = run(scene, f"reference.path={path}", "steps=register")
    found = record["register"]["shift_north_m"] / 30, record["register"]["shift_east_m"] / -30
    assert found == pytest.approx(moved, abs=0.05)
    assert np.abs(values[0] - image)[12:-12, 12:-12].mean() < 1


def test_november_loses_its_shading(run, shared):
    dem = shared / "scenes/landsat_etm_july_nov_dem/dem.tif"
    values = run(*etm(*NOVEMBER), f"dem.path={dem}", "steps=terrain")[1]
    south, east = np.gradient(read_tif(dem)[0].astype(float), 30)
    slope, aspect = np.arctan(np.hypot(south, east)), np.arctan2(-east, south)
    zenith, azimuth = np.radians([90 - NOVEMBER[1], NOVEMBER[2]])
    light = np.cos(zenith) * np.cos(slope) + np.sin(zenith) * np.sin(slope) * np.cos(
        azimuth - aspect
    )
    for band in values[2:5]:
        seen = ~np.isnan(band)
        assert seen.mean() > 0.99 and abs(np.corrcoef(band[seen], light[seen])[0, 1]) < 0.1


def test_july_is_masked_and_november_is_not(run, shared):
    counts = read_tif(shared / "scenes/landsat_etm_july_nov_dem/etm_p015r032_20020720_dn.tif")
    masked = np.isnan(run(*etm(*JULY), "steps=clouds")[1][0])
    darkest = ndimage.binary_opening(counts[3] < 55, np.ones((5, 5)))
    assert masked[counts[0] > 170].mean() > 0.99 and masked[darkest].mean() > 0.9
    assert masked.mean() < 0.25
    assert np.isnan(run(*etm(*NOVEMBER), "steps=clouds")[1][0]).mean() < 0.02


@pytest.mark.parametrize(
    ("pattern", "band"),
    [("landsat_c2_tiny/LC08_L1GT*", 5), ("landsat_c2_tiny/LE07_L1TP*T1", 4), ("landsat_tm*", 4)],
)
def test_reflectance_follows_the_metadata(run, shared, pattern, band):
    folder = next((shared / "scenes").glob(pattern))
    text = next(folder.glob("*_MTL.txt")).read_text()
    said = {key: float(value) for key, value in re.findall(r"(\w+) = (-?\d+\.[\dE+-]+)\n", text)}
    counts = read_tif(next(folder.glob(f"*[12]_B{band}.TIF")))[0]
    kind = "REFLECTANCE" if f"REFLECTANCE_MULT_BAND_{band}" in said else "RADIANCE"
    expected = counts * said[f"{kind}_MULT_BAND_{band}"] + said[f"{kind}_ADD_BAND_{band}"]
    expected *= np.pi * 1.0129**2 / 1031 if kind == "RADIANCE" else 1
    nir = run(folder, "steps=toa")[1][3]
    seen = ~np.isnan(nir)
    assert seen.sum() > 0.6 * (counts > 0).sum()
    expected = expected[seen] / np.sin(np.radians(said["SUN_ELEVATION"]))
    np.testing.assert_allclose(nir[seen], expected, atol=2e-4)


def test_the_scenes_geometry_gives_the_factors_of_its_angle_bands(run, shared, tmp_path):
    folder = next(shared.glob("scenes/landsat_c2_tiny/LC08_L1GT*"))
    (tmp_path / "in").mkdir()
    for path in folder.iterdir():
        if not path.stem.endswith("ZA"):
            (tmp_path / "in" / path.name).symlink_to(path)
    (first, exact), (second, rough) = (run(own, "steps=brdf") for own in (folder, tmp_path / "in"))
    assert (first["brdf"]["angles"], second["brdf"]["angles"]) == ("angle bands", "scene geometry")
    plain = run(folder, "steps=toa")[1]
    assert np.nanstd(rough[3] / exact[3]) < 0.25 * np.nanstd(plain[3] / exact[3])


def test_sentinel_tiles_mosaic_without_a_seam(shared, tmp_path):
    source = f"data.path={shared}/scenes/s2_l2a_earthsearch"
    assert palmap("prepare", source, "steps=mosaic", f"out={tmp_path}") == 0
    covered = ~np.isnan(read_tif(tmp_path / "mosaics/2023.tif")[0, :, 300:])
    assert len(covered) > 1700 and covered.mean(axis=1).min() > 0.85


def test_the_clear_scene_is_selected_even_without_the_sun(shared, tmp_path, capsys):
    source = f"data.path={shared}/scenes/landsat_etm_july_nov_dem"
    assert palmap("prepare", source, f"out={tmp_path}") == 0
    assert [path.name[13:21] for path in tmp_path.glob("scenes/*")] == ["20021125"]
    assert capsys.readouterr().err.count("warning: No clouds for etm") == 1
