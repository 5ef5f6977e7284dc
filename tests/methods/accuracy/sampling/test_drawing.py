import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from affine import Affine
from scipy import stats

from palmap.methods.accuracy.sampling import frames
from tests.builders import write_tif
from tests.methods.accuracy.runs import run_sample


def test_the_sample_follows_the_seed_and_not_the_file(land, tif, tmp_path, monkeypatch):
    _, mapped = land
    expected, _ = run_sample(tmp_path / "a", tif)
    reseeded, _ = run_sample(tmp_path / "b", tif, "seed=1")
    assert len(expected) == 196 and not expected.equals(reseeded)

    monkeypatch.setattr(frames, "_PIXELS_PER_WINDOW", 600)
    tiling = {"tiled": True, "blockxsize": 16, "blockysize": 16}
    for dtype, nodata in (("float32", np.nan), ("int16", -9999), ("uint32", 0)):
        image = np.where(mapped == 0, nodata, mapped.astype(int)).astype(dtype)
        path = write_tif(tmp_path / f"{dtype}.tif", [image], nodata=nodata, **tiling)
        points, _ = run_sample(tmp_path / dtype, f"maps.path={path}")
        pd.testing.assert_frame_equal(points, expected)


def test_a_grid_in_degrees_is_sampled_and_measured_by_true_area(tmp_path):
    image = np.ones((400, 400), "uint8")
    transform = Affine(0.1, 0, 10, 0, -0.2, 80)
    path = write_tif(tmp_path / "m.tif", [image], transform=transform, crs="EPSG:4326")

    def hectares_north_of(latitude):
        outline = shapely.box(10, latitude, 50, 80).segmentize(0.01)
        return pyproj.Geod(ellps="WGS84").geometry_area_perimeter(outline)[0] / 1e4

    northern_share = hectares_north_of(40) / hectares_north_of(0)
    for design in ("random", "systematic"):
        points, strata = run_sample(
            tmp_path / design, f"maps.path={path}", f"design={design}", "size=2000"
        )
        assert strata["area_ha"].sum() == pytest.approx(hectares_north_of(0), rel=1e-6)
        northern_count = int((points["latitude"] > 40).sum())
        assert stats.binomtest(northern_count, len(points), northern_share).pvalue > 0.01
