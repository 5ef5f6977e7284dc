import numpy as np
import pandas as pd

from tests.builders import write_tif
from tests.methods.accuracy.runs import GRID, run_assess, run_sample, values_at, write_labels


def test_the_map_is_read_under_plain_points_and_strays_are_counted(land, tif, tmp_path):
    truth, _ = land
    points, _ = run_sample(tmp_path / "s", tif)
    expected = run_assess(tmp_path, write_labels(tmp_path / "s", points, truth)).table

    bare_points = points[["longitude", "latitude"]].assign(reference=values_at(points, truth))
    (nodata_x,), (nodata_y,) = GRID.centres(np.array([1]), np.array([1]))
    strays = pd.DataFrame(
        [(nodata_x, nodata_y, 1), (0, 0, 1), (1, 1, 2)], columns=bare_points.columns
    )
    pd.concat([bare_points, strays, bare_points[:4]]).to_csv(tmp_path / "p.csv", index=False)
    output = run_assess(tmp_path, f"samples.path={tmp_path}/p.csv", tif)
    pd.testing.assert_frame_equal(output.table, expected)
    assert output.json["left_out"] == {"off the map": 2, "on nodata": 1, "duplicate": 4}


def test_another_map_is_assessed_with_the_strata_of_the_first(land, tif, tmp_path):
    truth, _ = land
    points, _ = run_sample(tmp_path / "s", tif, "allocation=equal")
    samples = write_labels(tmp_path / "s", points.drop(columns="map"), truth)
    perfect_map = write_tif(tmp_path / "true.tif", [truth], nodata=0)
    output = run_assess(tmp_path, samples, f"maps.path={perfect_map}")
    assert "Stehman" in output.json["estimator"]
    assert output.table.loc[("overall_accuracy", ""), "estimate"] == 1
