import numpy as np
import pandas as pd
import pytest
from affine import Affine

from tests.builders import ORIGIN, write_tif
from tests.methods.accuracy.runs import GRID, run_assess, run_sample, values_at, write_labels


def test_three_maps_are_compared_by_their_regions_and_around_mills(tmp_path):
    rows, cols = np.indices(GRID.shape)
    truth, mapped, broad, strict = (
        (cols >= start) & (cols < stop) for start, stop in ((10, 40), (8, 34), (12, 50), (20, 36))
    )
    map_path = write_tif(tmp_path / "own.tif", [np.uint8(mapped) + 1])
    finer_broad = np.uint8(broad).repeat(2, 0).repeat(2, 1) * 7
    broad_path = write_tif(
        tmp_path / "broad.tif", [finer_broad], transform=ORIGIN @ Affine.scale(0.5)
    )
    strict_path = write_tif(tmp_path / "strict.tif", [np.uint8(strict)], nodata=0)
    longitude, latitude = GRID.centres(np.array([30, 30]), np.array([25, 28]))
    pd.DataFrame({"longitude": longitude, "latitude": latitude}).to_csv(tmp_path / "mills.csv")

    out = tmp_path / "s"
    maps = f"maps.path={map_path}", f"compare.broad={broad_path}", f"compare.strict={strict_path}"
    mills = f"mills.path={tmp_path}/mills.csv", "mills.radius_m=2000", "mills.size=300"
    points, strata = run_sample(out, *maps, "compare.classes=2", *mills, "size=500")
    region_widths = {"R0": 14, "R1": 8, "R2": 14, "R3": 4, "R4": 2, "none": 38}
    assert (strata["size"] / 60).to_dict() == region_widths
    mill_points = points[points["stratum"] == "mills"]
    point_rows = values_at(mill_points, rows)
    point_cols = values_at(mill_points, cols)
    assert len(mill_points) == 300
    assert np.hypot(point_rows - 30, point_cols - point_cols.clip(25, 28)).max() < 21

    samples = write_labels(out, points, np.where(truth, "Plantation", "other"))
    table = run_assess(tmp_path, samples).table
    assert table.loc["confidence", "estimate"][["R0", "R1", "R4"]].tolist() == [1, 1, 1]
    users_accuracy = table.loc["users_accuracy", "map"]
    assert abs(users_accuracy["estimate"] - 24 / 26) < 3 * users_accuracy["standard_error"]
    mill_plantations = mill_points[values_at(mill_points, truth)]
    detected_share = values_at(mill_plantations, strict).mean()
    assert table.loc[("producers_accuracy", "strict"), "estimate"] == pytest.approx(detected_share)
    assert table.loc["kappa", "estimate"].between(0.4, 1).all()
