import numpy as np
import pytest
import rasterio
import rasterio.warp
from rasterio.crs import CRS

from benchmarks.simulated_scene import TRANSFORM
from tests.builders import UTM, palmap, read_tif, write_tif
from tests.methods.prepare.scenes import read_qa, run_prepare


def test_a_scene_that_does_not_register_is_named_and_kept_out(raw, tmp_path, capsys):
    image = read_tif(raw.folder / "reference.tif")[:, :200, :200]
    write_tif(tmp_path / "in/good_20200101.tif", np.roll(image, 2, 2), transform=TRANSFORM)
    flipped = write_tif(tmp_path / "in/other_20200201.tif", image[:, ::-1], transform=TRANSFORM)
    (tmp_path / "in/cut_20200301.tif").write_bytes((raw.folder / "dem.tif").read_bytes()[:900])
    out = tmp_path / "a"

    qa = run_prepare(out, f"data.path={tmp_path}/in", raw.reference, "steps=register,mosaic")
    assert "other_20200201 failed: register: only" in capsys.readouterr().err
    assert qa["mosaics"]["2020"]["order"] == ["good_20200101"]
    assert "cut_" in qa["unreadable"][0]
    assert qa["scenes"]["good_20200101"]["register"]["shift_east_m"] == pytest.approx(-60, abs=0.5)

    alone = f"data.path={flipped}", raw.reference, "steps=register"
    assert palmap("prepare", *alone, f"out={out}", "overwrite=true") == 2
    assert not [*out.glob("scenes/*"), *out.glob("mosaics/*")]
    assert not read_qa(out)["scenes"]["other_20200201"]["pass"]


def test_a_reference_in_another_system_serves(raw, tmp_path):
    image = read_tif(raw.folder / "reference.tif")
    in_degrees, transform = rasterio.warp.reproject(
        image,
        src_transform=TRANSFORM,
        src_crs=UTM,
        dst_crs="EPSG:4326",
        resampling=rasterio.warp.Resampling.lanczos,
        dst_nodata=0,
    )
    base = write_tif(tmp_path / "base.tif", in_degrees, None, 0, transform, CRS.from_epsg(4326))
    scene = write_tif(tmp_path / "undated.tif", image[:, 3:203, :200], transform=TRANSFORM)
    inputs = f"data.path={scene}", f"reference.path={base}"
    qa = run_prepare(tmp_path / "out", *inputs, "steps=register")
    record = qa["scenes"]["undated"]["register"]
    assert (record["shift_east_m"], record["shift_north_m"]) == pytest.approx((0, -90), abs=3)


def test_a_reference_of_bytes_that_is_named_after_a_year_is_no_class_map(raw, tmp_path):
    image = (read_tif(raw.folder / "reference.tif")[:, :130, :130] // 100).astype("uint8")
    base = write_tif(tmp_path / "base_2000.tif", image, transform=TRANSFORM)
    inputs = f"data.path={base}", f"reference.path={base}", "steps=register"
    (record,) = run_prepare(tmp_path / "out", *inputs)["scenes"].values()
    assert record["register"]["rms_pixels"] < 0.01
