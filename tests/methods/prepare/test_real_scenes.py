import re

import numpy as np
import pytest
import rasterio
from scipy import ndimage

from benchmarks.simulated_scene import illumination
from tests.builders import palmap, read_tif, write_tif
from tests.methods.prepare.scenes import read_qa, run_prepare

JULY = "0720"
NOVEMBER = "1125"
ETM_SUNS = {JULY: (61.4, 125.8), NOVEMBER: (26.2, 159.5)}  # the elevation and the azimuth


@pytest.fixture
def run(shared, tmp_path):
    """Prepare one scene, and return its record and its values. "{}" is the real scenes' folder."""

    def prepare_scene(path, *overrides):
        overrides = [text.format(shared / "scenes") for text in (f"data.path={path}", *overrides)]
        assert palmap("prepare", *overrides, f"out={tmp_path}/out", "overwrite=true") == 0
        name, record = next(iter(read_qa(tmp_path / "out")["scenes"].items()))
        return record, read_tif(tmp_path / f"out/scenes/{name}.tif")

    return prepare_scene


def etm_scene(day):
    elevation, azimuth = ETM_SUNS[day]
    path = f"{{}}/landsat_etm_july_nov_dem/*{day}*"
    return path, f"sun.elevation={elevation}", f"sun.azimuth={azimuth}"


def test_the_sentinel_pair_moves_west_and_south(run):
    reference = "reference.path={}/s2_coreg_pair/ref*"
    record, _ = run("{}/s2_coreg_pair/tgt*", reference, "steps=register")
    shift_m = record["register"]["shift_east_m"], record["register"]["shift_north_m"]
    assert shift_m == pytest.approx((-6, -18), abs=1)


@pytest.mark.parametrize("moved", [(0.3, -0.45), (-2.6, 4.2)])
def test_a_known_shift_of_a_real_scene_is_recovered(run, shared, tmp_path, moved):
    path = shared / "scenes/landsat_tm_para_srtm/LT52240631988227CUB02_B5.TIF"
    with rasterio.open(path) as raster:
        image = raster.read(1)
        georeference = {"transform": raster.transform, "crs": raster.crs}
    shifted = np.fft.ifft2(ndimage.fourier_shift(np.fft.fft2(image), moved)).real
    scene = write_tif(tmp_path / "moved.tif", shifted[None].astype("float32"), **georeference)
    record, values = run(scene, f"reference.path={path}", "steps=register")
    shift = record["register"]["shift_north_m"] / 30, record["register"]["shift_east_m"] / -30
    assert shift == pytest.approx(moved, abs=0.05)
    assert np.abs(values[0] - image)[12:-12, 12:-12].mean() < 1


def test_november_loses_its_shading(run, shared):
    dem = shared / "scenes/landsat_etm_july_nov_dem/dem.tif"
    _, values = run(*etm_scene(NOVEMBER), f"dem.path={dem}", "steps=terrain")
    cos_incidence = illumination(read_tif(dem)[0].astype(float), *ETM_SUNS[NOVEMBER])
    for band in values[2:5]:
        valid = ~np.isnan(band)
        assert valid.mean() > 0.99
        assert abs(np.corrcoef(band[valid], cos_incidence[valid])[0, 1]) < 0.1


def test_july_is_masked_and_november_is_not(run, shared):
    counts = read_tif(shared / "scenes/landsat_etm_july_nov_dem/etm_p015r032_20020720_dn.tif")
    brightest = counts[0] > 170
    darkest = ndimage.binary_opening(counts[3] < 55, np.ones((5, 5)))
    _, july = run(*etm_scene(JULY), "steps=clouds")
    masked = np.isnan(july[0])
    assert masked[brightest].mean() > 0.99
    assert masked[darkest].mean() > 0.9
    assert masked.mean() < 0.25
    _, november = run(*etm_scene(NOVEMBER), "steps=clouds")
    assert np.isnan(november[0]).mean() < 0.02


@pytest.mark.parametrize(
    ("pattern", "band"),
    [("landsat_c2_tiny/LC08_L1GT*", 5), ("landsat_c2_tiny/LE07_L1TP*T1", 4), ("landsat_tm*", 4)],
)
def test_reflectance_follows_the_metadata(run, shared, pattern, band):
    folder = next((shared / "scenes").glob(pattern))
    text = next(folder.glob("*_MTL.txt")).read_text()
    mtl = {key: float(value) for key, value in re.findall(r"(\w+) = (-?\d+\.[\dE+-]+)\n", text)}
    counts = read_tif(next(folder.glob(f"*[12]_B{band}.TIF")))[0]
    quantity = "REFLECTANCE" if f"REFLECTANCE_MULT_BAND_{band}" in mtl else "RADIANCE"
    expected = counts * mtl[f"{quantity}_MULT_BAND_{band}"] + mtl[f"{quantity}_ADD_BAND_{band}"]
    if quantity == "RADIANCE":
        expected *= np.pi * 1.0129**2 / 1031
    expected /= np.sin(np.radians(mtl["SUN_ELEVATION"]))

    _, values = run(folder, "steps=toa")
    nir = values[3]
    valid = ~np.isnan(nir)
    assert valid.sum() > 0.6 * (counts > 0).sum()
    np.testing.assert_allclose(nir[valid], expected[valid], atol=2e-4)


def test_the_scenes_geometry_gives_the_factors_of_its_angle_bands(run, shared, tmp_path):
    folder = next(shared.glob("scenes/landsat_c2_tiny/LC08_L1GT*"))
    without_angles = tmp_path / "in"
    without_angles.mkdir()
    for path in folder.iterdir():
        if not path.stem.endswith("ZA"):
            (without_angles / path.name).symlink_to(path)
    exact_record, exact = run(folder, "steps=brdf")
    rough_record, rough = run(without_angles, "steps=brdf")
    _, uncorrected = run(folder, "steps=toa")
    assert exact_record["brdf"]["angles"] == "angle bands"
    assert rough_record["brdf"]["angles"] == "scene geometry"
    assert np.nanstd(rough[3] / exact[3]) < 0.25 * np.nanstd(uncorrected[3] / exact[3])


def test_sentinel_tiles_mosaic_without_a_seam(shared, tmp_path):
    run_prepare(tmp_path, f"data.path={shared}/scenes/s2_l2a_earthsearch", "steps=mosaic")
    covered = ~np.isnan(read_tif(tmp_path / "mosaics/2023.tif")[0, :, 300:])
    assert len(covered) > 1700
    assert covered.mean(axis=1).min() > 0.85


def test_the_clear_scene_is_selected_even_without_the_sun(shared, tmp_path, capsys):
    run_prepare(tmp_path, f"data.path={shared}/scenes/landsat_etm_july_nov_dem")
    assert [path.name[13:21] for path in tmp_path.glob("scenes/*")] == ["20021125"]
    assert capsys.readouterr().err.count("warning: No clouds for etm") == 1
