import numpy as np
import pytest
import rasterio
from rasterio.windows import Window

from palmap.core.errors import InputError
from palmap.data.imagery.discovery import discover_scenes
from palmap.data.settings import DataSettings
from palmap.data.sources import open_data
from tests.builders import write_tif

DATES = ["2001-01-01", "2001-07-01", "2003-01-01"]
VALUES = np.arange(3 * 2 * 5 * 7, dtype="int16").reshape(3, 2, 5, 7)  # time, (red, nir), y, x


def read_stack(folder, **settings):
    (cube,) = open_data(DataSettings(str(folder), **settings))
    return cube, cube.read(Window(0, 0, 7, 5), np.arange(len(cube.dates)), cube.bands)


def write_file_per_band(folder, descriptions=DATES, **options):
    for band, name in enumerate(("site-RED.tif", "site-NIR.TIF")):
        write_tif(folder / name, VALUES[:, band], descriptions, **options)


@pytest.mark.parametrize(
    "layout", ["described", "listed", "table", "file a date", "file a layer", "one file"]
)
def test_every_layout_gives_the_same_cube(tmp_path, layout):
    settings = {}
    folder = tmp_path / "a [b]"
    if layout in ("listed", "table"):
        write_file_per_band(folder, None)
        write_tif(folder / "site-doy.tif", VALUES[:, 0])
        rows = [f"{number};{date}" for number, date in enumerate(DATES, 1)][::-1]
        (folder / "dates").write_text(
            "\r\n".join(DATES if layout == "listed" else ["Band;Date", *rows])
        )
        settings["dates"] = str(folder / "dates")
    elif layout == "described":
        write_file_per_band(folder)
    elif layout == "one file":
        names = [f"{date.replace('-', '_')}_{band}" for date in DATES for band in ("red", "nir")]
        write_tif(folder / "all.tif", VALUES.reshape(6, 5, 7), names)
    for date, image in zip(DATES, VALUES, strict=True):
        if layout == "file a date":
            write_tif(folder / f"s_{date.replace('-', '')}.tif", image[::-1], ["NIR", "Red"])
        elif layout == "file a layer":
            for band, layer in zip(("red", "nir"), image, strict=True):
                write_tif(folder / band / f"s_{band}_{date}.tif", layer[None])
    cube, values = read_stack(folder, **settings)
    assert cube.bands == ("red", "nir") and cube.dates.astype(str).tolist() == DATES
    np.testing.assert_array_equal(values, VALUES)


def test_a_files_own_scale_beats_the_setting_and_nodata_is_masked(tmp_path):
    write_file_per_band(tmp_path, nodata=1)
    with rasterio.open(tmp_path / "site-NIR.TIF", "r+") as raster:
        raster.scales, raster.offsets = [2] * 3, [-1] * 3
    _, values = read_stack(tmp_path, scale=0.5)
    np.testing.assert_array_equal(
        values[:, 0], np.where(VALUES[:, 0] == 1, np.nan, VALUES[:, 0] / 2)
    )
    np.testing.assert_array_equal(values[:, 1], VALUES[:, 1] * 2 - 1)


def test_faults_name_the_file(tmp_path):
    write_file_per_band(tmp_path, None)
    with pytest.raises(InputError, match=r"NIR\.TIF has no dates.*data\.dates"):
        read_stack(tmp_path)
    (tmp_path / "dates").write_text("\n".join(DATES[:2]))
    with pytest.raises(InputError, match=r"has 3 bands, but .* lists 2 dates"):
        read_stack(tmp_path, dates=str(tmp_path / "dates"))
    (tmp_path / "dates").write_text("band,date\n1,{}\n,{}\n3,{}".format(*DATES))
    with pytest.raises(InputError, match="row 3: band is empty"):
        read_stack(tmp_path, dates=str(tmp_path / "dates"))


@pytest.mark.parametrize("dates", ["described", "listed", "by file", "found beside"])
def test_a_file_a_year(tmp_path, dates):
    settings = {} if dates in ("described", "found beside") else {"dates": str(tmp_path / "d.csv")}
    for year, times in ((2001, slice(2)), (2003, slice(2, 3))):
        names = DATES[times] if dates == "described" else None
        write_tif(tmp_path / f"ndvi_{year}.tif", VALUES[times, 0], names)
    rows = [f"ndvi_{date[:4]}.tif,{date}" for date in DATES]
    listed = ["file,date", *rows] if dates == "by file" else DATES
    (tmp_path / ("dates.txt" if dates == "found beside" else "d.csv")).write_text("\n".join(listed))
    cube, values = read_stack(tmp_path, **settings)
    assert cube.bands == ("ndvi",) and cube.dates.astype(str).tolist() == DATES
    np.testing.assert_array_equal(values[:, 0], VALUES[:, 0])


def test_yearly_composites_with_unnamed_bands(tmp_path):
    for year, image in zip((2001, 2002, 2003), VALUES, strict=True):
        write_tif(tmp_path / f"composite_{year}.tif", image)
    cube, values = read_stack(tmp_path, band_names=["red", "nir"], year_start=7)
    assert cube.dates.astype(str).tolist() == ["2001-07-01", "2002-07-01", "2003-07-01"]
    assert cube.bands == ("red", "nir")
    np.testing.assert_array_equal(values, VALUES)


def test_declared_nodata_range_and_offset_apply_to_stored_numbers(tmp_path):
    write_file_per_band(tmp_path)
    _, values = read_stack(tmp_path, nodata=[3, 40], valid_range=[1, 200], scale=0.01, offset=-0.5)
    missing = np.isin(VALUES, (0, 3, 40)) | (VALUES > 200)
    np.testing.assert_allclose(values, np.where(missing, np.nan, VALUES / 100 - 0.5), atol=1e-6)


def test_nan_is_missing_whatever_the_tag_says_and_a_known_mask_applies(tmp_path):
    image = VALUES[:, 0].astype("float64")
    image[0, 0, :2] = np.nan, np.inf
    classes = np.full((3, 5, 7), 4, "uint8")
    classes[1, 0, 0] = 9
    write_tif(tmp_path / "ndvi.tif", image, DATES, nodata=32768)
    write_tif(tmp_path / "scl.tif", classes, DATES)
    assert np.argwhere(np.isnan(read_stack(tmp_path)[1][:, 0])).tolist() == [
        [0, 0, 0], [0, 0, 1], [1, 0, 0]
    ]  # fmt: skip


@pytest.mark.parametrize("share", [0, 0.05, 0.5, 0.98])
@pytest.mark.parametrize("described", [False, True])  # descriptions move the header to the end
def test_a_truncated_file_is_refused_on_opening(tmp_path, share, described):
    path = write_tif(
        tmp_path / "ndvi.tif", np.ones((3, 80, 80), "int16"), DATES if described else None
    )
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * share)])
    (tmp_path / "dates").write_text("\n".join(DATES))
    with pytest.raises(InputError, match=r"ndvi\.tif.* truncated"):
        open_data(DataSettings(str(path), str(tmp_path / "dates")))


def test_an_image_that_is_yet_to_be_prepared_needs_no_date(tmp_path):
    for name in ("scene.tif", "scene_2001-07-01.tif"):
        write_tif(tmp_path / name, VALUES[0], ["red", "nir"])
    (cube,) = discover_scenes(DataSettings(str(tmp_path), start="2001"), raw=True).cubes
    (undated,), (dated,) = cube.scenes
    assert not undated.is_dated and undated.acquired_on is None
    assert dated.is_dated and dated.acquired_on == dated.date == np.datetime64("2001-07-01")
