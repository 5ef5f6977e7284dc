"""`sample` and `assess` together, from a map to its areas."""

import subprocess
import sys

import geopandas
import numpy as np
import pandas as pd
import pytest

from tests.methods.accuracy.runs import (
    run_assess,
    run_sample,
    values_at,
    write_error_matrix,
    write_labels,
)


@pytest.mark.parametrize("design", ["stratified", "random", "systematic"])
def test_a_sample_is_of_the_map_and_finds_the_true_areas(land, tif, tmp_path, design):
    truth, mapped = land
    out = tmp_path / "s"
    points, strata = run_sample(out, tif, f"design={design}", "size=600")
    assert len(points) == pytest.approx(600, abs=60 if design == "systematic" else 0)
    assert points["reference"].isna().all()
    assert not points.duplicated(["latitude", "longitude"]).any()
    np.testing.assert_array_equal(points["map"], values_at(points, mapped))
    np.testing.assert_array_equal(strata["size"], np.bincount(mapped.ravel())[1:])

    output = run_assess(tmp_path, write_labels(out, points, truth))
    assert output.json["estimator"].startswith("strat" if design == "stratified" else "post-strat")
    areas = output.table.loc["area_ha"]
    assert (abs(areas["estimate"] - [2200, 2000, 200]) < 3 * areas["standard_error"]).all()


def test_labels_in_the_geopackage_are_read_and_never_replaced(land, tif, tmp_path, capsys):
    truth, _ = land
    out = tmp_path / "s"
    legend = "legend.codes={1:forest,2:farm,3:plantation}"
    points, _ = run_sample(out, tif, legend)
    run_sample(out, tif, legend)
    samples = write_labels(tmp_path, points, truth)
    by_code = run_assess(tmp_path, samples, f"strata.path={out}/strata.csv")

    layer = geopandas.read_file(out / "samples.gpkg")
    layer["reference"] = np.array(["", "Forest", "Farm", "Plantation"])[values_at(layer, truth)]
    layer.to_file(out / "samples.gpkg", layer="samples")
    with pytest.raises(AssertionError):
        run_sample(out, tif, legend)
    assert "samples.gpkg holds labels" in capsys.readouterr().err
    by_name = run_assess(tmp_path, f"samples.path={out}/samples.gpkg")
    pd.testing.assert_frame_equal(by_name.table, by_code.table)


def test_a_table_is_assessed_without_the_slow_imports(tmp_path):
    inputs = write_error_matrix(tmp_path, ["a", "b"], [[40, 5], [4, 30]], [60, 40])
    script = (
        "import sys; from palmap.cli import main; status = main(sys.argv[1:]);"
        "print(status, sorted({'matplotlib', 'numba', 'torch'} & set(sys.modules)))"
    )
    command = [sys.executable, "-c", script, "assess", *inputs, f"out={tmp_path}/out"]
    assert subprocess.run(command, capture_output=True, text=True).stdout == "0 []\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["size=5000"], "only 4400 units"),
        (["size=5"], "3 strata need 6"),
        (["design=random", "allocation=equal"], "allocates nothing"),
        (["goal.users_accuracy.7=0.5"], "strata are 1, 2, 3"),
        (["legend.ignore=1,2,3"], "every pixel"),
        (["change.start=2001"], "both be set"),
        (["design=difference"], "compare.broad is not set"),
    ],
)
def test_a_sample_that_cannot_be_drawn_is_refused(tif, refused, arguments, message):
    assert message in refused("sample", tif, *arguments)


@pytest.mark.parametrize(
    ("samples", "strata", "message"),
    [
        ("id,map,reference\n1,a,a\n2,b,b\n1,a,b\n", "a,1\nb,1", "row 2 and row 4 are one sample"),
        ("map,reference\na,\nb,\n", "a,1\nb,1", "0 usable samples, and 2 unlabelled"),
        ("map,verdict\na,a\nb,b\n", "a,1\nb,1", "samples.column"),
        ("id,reference\n1,a\n2,b\n", "a,1\nb,1", "no column map"),
        ("map,reference\na,a\nb,b\nc,c\n", "a,1\nb,1", "the strata c, and sizes"),
        ("map,reference\na,x\nb,y\n", "a,1\nb,1", "no class is in both"),
        ("map,reference\na,a\nb,b\n", "a,1\nb,-1", "row 3: a size cannot be negative"),
        ("map,reference\na,a\nb,b\n", "a,1\nb,1\nA,2", "the strata A twice"),
        ("map,reference\na,a\nb,b\n", "a,0\nb,0", "no stratum has a size"),
        ("map,reference\na,a\nb,b\n", None, "sizes are not known"),
    ],
)
def test_a_sample_that_cannot_be_assessed_is_refused(tmp_path, refused, samples, strata, message):
    (tmp_path / "s.csv").write_text(samples)
    (tmp_path / "h.csv").write_text(f"stratum,size\n{strata}\n")
    strata_arguments = [f"strata.path={tmp_path}/h.csv"] if strata else []
    assert message in refused("assess", f"samples.path={tmp_path}/s.csv", *strata_arguments)
