"""Every real image folder: `inspect` and `extract` against plain reads that use no palmap code."""

import re
import tarfile

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
from pyhdf.SD import SD

from tests.builders import palmap

ROLES = ("blue", "green", "red", "nir", "swir1", "swir2")


@pytest.fixture
def check(tmp_path, capsys):
    """Compare 150 random pixels with `images`: {date: {band: array}} on the grid of `like`."""

    def run(path, like, images, *settings):
        assert palmap("inspect", f"data.path={path}", *settings) == 0
        described = capsys.readouterr().out
        if not isinstance(like, tuple):
            with rasterio.open(like) as raster:
                like = raster.crs.to_wkt(), raster.transform, raster.shape
        crs, transform, shape = like
        rows, cols = np.random.default_rng(0).integers(0, shape, (150, 2)).T
        to_degrees = pyproj.Transformer.from_crs(crs, 4326, always_xy=True)
        longitude, latitude = to_degrees.transform(*(transform @ (cols + 0.5, rows + 0.5)))
        pd.DataFrame({"x": longitude, "y": latitude}).to_csv(tmp_path / "p.csv", index=False)
        keys = f"data.path={path}", f"labels.path={tmp_path}/p.csv", f"out={tmp_path}/out"
        assert palmap("extract", *keys, *settings, "overwrite=true") == 0
        table = pd.read_csv(tmp_path / "out/series.csv").set_index(["date", "sample_id"])
        compared = 0
        for date, image in images.items():
            extracted = table.loc[date].reindex(range(1, 151))
            for band, values in image.items():
                np.testing.assert_allclose(
                    extracted[band], values[rows, cols], rtol=2e-6, atol=2e-6
                )
                compared += extracted[band].count()
        assert compared >= 12
        return described

    return run


def read_counts(path, *missing):
    """Return stored numbers, with NaN for the `missing` ones."""
    with rasterio.open(path) as raster:
        values = raster.read().astype(float)
    return np.where(np.isin(values, missing), np.nan, values).squeeze()


def test_mod09a1(shared, check):
    folder = shared / "scenes/modis_mod09a1_hdf"
    file = SD(str(next(folder.glob("*.hdf"))))
    state = file.select("sur_refl_state_500m")[:]
    masked = np.isin(state % 4, (1, 2)) | (state // 4 % 2 == 1) | (state // 1024 % 2 == 1)
    image = {
        band: np.where(masked, np.nan, file.select(f"sur_refl_b0{number}")[:] / 1e4)
        for number, band in enumerate(("red", "nir", "blue", "green", "nir2", "swir1", "swir2"), 1)
    }
    corner = rasterio.Affine(463.312717, 0, 753346.477074, 0, -463.312717, 5132114.960978)
    like = "+proj=sinu +R=6371007.181", corner, state.shape
    assert "pixel area: 21.466 ha" in check(folder, like, {"2017-07-12": image})


def collection_2(folder):
    """Return a product's QA file, and its reflectance by date and role."""
    quality = next(folder.rglob("*QA_PIXEL.TIF"))
    folder, name = quality.parent, quality.name[:40]
    mtl = dict(re.findall(r"(\w+) = (.*)", (folder / f"{name}_MTL.txt").read_text()))
    numbers = (2, 3, 4, 5, 6, 7) if name[1] == "C" else (1, 2, 3, 4, 5, 7)
    saturated, image = read_counts(folder / f"{name}_QA_RADSAT.TIF"), {}
    for number, role in zip(numbers, ROLES, strict=True):
        if "L2" in name:
            values = read_counts(folder / f"{name}_SR_B{number}.TIF", 0, 65535) * 0.0000275 - 0.2
        else:
            stored = read_counts(
                folder / f"{name}_B{number}.TIF", 0, 65535 if name[1] == "C" else 255
            )
            gain, bias = (
                float(mtl[f"REFLECTANCE_{kind}_BAND_{number}"]) for kind in ("MULT", "ADD")
            )
            values = (stored * gain + bias) / np.sin(np.radians(float(mtl["SUN_ELEVATION"])))
        for gaps in folder.glob(f"*GM_B{number}.TIF"):
            values[read_counts(gaps) == 0] = np.nan
        values[(read_counts(quality) % 32 > 0) | (saturated // 2 ** (number - 1) % 2 == 1)] = np.nan
        image[role] = values
    return quality, {str(pd.Timestamp(name[17:25]).date()): image}


@pytest.mark.parametrize(
    "name",
    [
        "landsat_c2l2_oli_colombia",
        "landsat_c2_tiny/LC08_L1GT_089074_20220506_20220512_02_T2",
        "landsat_c2_tiny/LC08_L2SP_098084_20210503_20210508_02_T1",
        "landsat_c2_tiny/LC09_L1TP_112081_20220209_20220209_02_T1.tar",
        "landsat_c2_tiny/LE07_L1TP_107068_20220310_20220405_02_T1",
        "landsat_c2_tiny/LE07_L1TP_107068_20220310_20220405_02_T1.tar",
        "landsat_c2_tiny/LE07_L2SP_090084_20210331_20210426_02_T1",
        "landsat_c2_tiny/LT05_L2SP_090084_19980308_20200909_02_T1",
    ],
)
def test_landsat_collection_2(shared, check, tmp_path, name):
    path = folder = shared / "scenes" / name
    if path.suffix == ".tar":
        with tarfile.open(path) as tar:
            tar.extractall(folder := tmp_path / "unpacked", filter="data")
    check(path, *collection_2(folder))


def test_landsat_of_five_places_in_one_folder(shared, check):
    folder = shared / "scenes/landsat_c2_tiny"
    described = check(folder, *collection_2(next(folder.glob("LC08_L2SP*"))))
    assert described.count("tile: p") == 5


def test_landsat_before_the_collections(shared, check):
    folder, image = shared / "scenes/landsat_tm_para_srtm", {}
    mtl = dict(re.findall(r"(\w+) = (.*)", next(folder.glob("*MTL.txt")).read_text()))
    sun = np.sin(np.radians(float(mtl["SUN_ELEVATION"])))
    distance = 1 - 0.01672 * np.cos(np.radians(0.9856 * (227 - 4)))
    irradiance = {1: 1983, 2: 1796, 3: 1536, 4: 1031, 5: 220.0, 7: 83.44}
    for (number, solar), role in zip(irradiance.items(), ROLES, strict=True):
        ends = [float(mtl[f"RADIANCE_{end}_BAND_{number}"]) for end in ("MINIMUM", "MAXIMUM")]
        stored = read_counts(file := next(folder.glob(f"*_B{number}.TIF")), 0, 255)
        image[role] = np.pi * np.interp(stored, [1, 255], ends) * distance**2 / solar / sun
    check(folder, file, {"1988-08-14": image})


def test_landsat_files_without_metadata_keep_their_numbers(shared, check):
    folder = shared / "scenes/landsat_etm_slcoff"
    file = next(folder.glob("*_B1.tif"))
    check(folder, file, {"2011-03-06": {"b1": read_counts(file)}})

    folder, images = shared / "scenes/landsat_etm_july_nov_dem", {}
    for date in ("2002-07-20", "2002-11-25"):
        file = folder / f"etm_p015r032_{date.replace('-', '')}_dn.tif"
        images[date] = dict(zip(("b1", "b2", "b3", "b4", "b5"), read_counts(file), strict=False))
    assert "set data.scale" in check(folder, file, images)


def test_earth_search_has_no_offset_though_it_declares_one(shared, check):
    folder, images = shared / "scenes/s2_l2a_earthsearch", {}
    for date in ("2023-08-15", "2023-08-18"):
        south, north = (folder / f"S2A_33TW{row}_{date.replace('-', '')}_0_L2A" for row in "LM")
        with (
            rasterio.open(south / "SCL.tif") as south_scl,
            rasterio.open(north / "SCL.tif") as north_scl,
        ):
            first_row = int((north_scl.transform.f - south_scl.transform.f) / 120 + 0.5 + 1e-6)
        images[date] = {}
        for role, number in zip(ROLES, ("02", "03", "04", "08"), strict=False):
            values, north_values = (
                np.where(
                    np.isin(read_counts(scene / "SCL.tif"), (2, 4, 5, 6, 7)),
                    read_counts(scene / f"B{number}.tif", 0, 65535) / 1e4,
                    np.nan,
                )
                for scene in (south, north)
            )
            overlap = values[: len(north_values) - first_row]
            np.copyto(overlap, north_values[first_row:], where=np.isnan(overlap))
            images[date][role] = values
    assert "-0.1 is declared. Using the offset 0" in check(folder, south / "B04.tif", images)


def test_the_para_image_holds_an_offset_that_nothing_declares(shared, check):
    folder = shared / "scenes/s2_l2a_para_offset"
    stored = read_counts(file := folder / "s2_l2a_reflectance.tif")
    layers = dict(zip(ROLES, stored[[1, 2, 3, 7, 10, 11]], strict=True))
    images = {"2022-08-01": {role: values - 0.1 for role, values in layers.items()}}
    assert "Using the offset -0.1" in check(folder, file, images, "data.dates=2022-08-01")
    check(folder, file, {"2022-08-01": layers}, "data.dates=2022-08-01", "data.offset=0")


def test_sen2r(shared, check):
    folder, images = shared / "scenes/s2_l2a_sen2r", {}
    for date in ("2017-07-03", "2019-07-23"):
        classes, file = sorted(folder.glob(f"*{date.replace('-', '')}*.tif"), reverse=True)
        clear = np.kron(np.isin(read_counts(classes), (2, 4, 5, 6, 7)), np.ones((2, 2)))
        stored = np.where(clear, read_counts(file, 0, 65535) / 1e4, np.nan)
        images[date] = dict(zip(ROLES, stored[[1, 2, 3, 7, 9, 10]], strict=True))
    check(folder, file, images)


def test_two_cuts_of_one_band(shared, check):
    folder = shared / "scenes/s2_coreg_pair"
    file = next(folder.glob("tgt*"))
    check(folder, file, {"2016-05-29": {"value": read_counts(file, 0)}}, "data.nodata=0")


@pytest.mark.parametrize(
    ("name", "timeline", "pattern", "nodata"),
    [
        ("sinop_modis_cubes/cube_2000_2017", "*timeline*", "*ndvi.tif", -3000),
        ("tura_landsat_cube", "dates.csv", "*ndvi.tif", -32768),
        ("lucc_mt_modis_cube/cube", "timeline", "ndvi.tif", None),
    ],
)
def test_a_file_a_band(shared, check, name, timeline, pattern, nodata):
    folder = shared / "series" / name
    dates = re.findall(r"\d{4}-\d\d-\d\d", next(folder.glob(timeline)).read_text())
    with rasterio.open(file := next(folder.glob(pattern))) as raster:
        stored = read_counts(file, nodata or raster.nodata)
    every_ninth = list(zip(dates, stored, strict=True))[::9]
    check(folder, file, {date: {"ndvi": ndvi} for date, ndvi in every_ninth})


def test_a_file_a_date(shared, check):
    folder = shared / "series/sinop_modis_cubes/cube_2013_2014"
    files = sorted(folder.glob("*.jp2"))
    images = {file.stem[-10:]: {"ndvi": read_counts(file) / 1e4} for file in files}
    assert "untagged nodata" in check(folder, files[0], images, "data.scale=0.0001")


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("s2_l2a_safe_metadata", "holds no pixels"),
        ("modis_appeears", "a map of land cover classes"),
        ("landcover_mapbiomas", "looks like a map of classes"),
        ("s2_l2a_para_offset", "has no dates"),
    ],
)
def test_what_is_refused_and_why(shared, tmp_path, capsys, refused, name, reason):
    (tmp_path / "p.csv").write_text("x,y\n0,0\n")
    path = f"data.path={shared}/scenes/{name}"
    assert palmap("inspect", path) == 2 and reason in capsys.readouterr().err
    assert reason in refused("extract", path, f"labels.path={tmp_path}/p.csv")
