import geopandas
import numpy as np
from affine import Affine

from tests.builders import ORIGIN, UTM, write_tif
from tests.methods.accuracy.runs import run_assess, run_sample, values_at


def test_change_strata_of_two_by_two_blocks(tmp_path, refused):
    before, after = np.full((2, 21, 20), 15, "uint8")
    before[:10] = 3
    after[:6] = 3
    after[18:20] = 4
    after[:2, :2] = 0  # a whole block of nodata
    after[2, 2] = 15  # one pixel, which its block outvotes
    path = write_tif(tmp_path / "m.tif", [before, before, after], [2012, 2013, 2018], nodata=0)
    change = f"maps.path={path}", "change.start=2012", "change.end=2018", "unit=2"
    out = tmp_path / "s"
    points, strata = run_sample(out, *change, "change.forest=3,4", "size=20", "allocation=equal")
    sizes = {"loss": 20, "regrowth": 10, "stable forest": 29, "stable non-forest": 50}
    assert strata["size"].to_dict() == sizes and set(strata["samples"]) == {5}
    assert set(geopandas.read_file(out / "units.gpkg").to_crs(UTM).area.round(-1)) == {40_000}

    # As Collect Earth hands it back: ids, places and the interpreter's column.
    assert (out / "collect_earth.csv").read_text().startswith("ID,YCOORD,XCOORD,")
    export = points.rename(columns={"longitude": "location_x", "latitude": "location_y"})
    export = export.assign(id=points["sample_id"], cover=points["map"].str.replace("non-", "non "))
    export[["id", "location_x", "location_y", "cover"]][1:].to_csv(out / "back.csv", index=False)
    samples = f"samples.path={out}/back.csv", "samples.column=cover"
    areas_ha = {stratum: 4 * size for stratum, size in sizes.items()}
    for map_arguments in ([], [f"maps.path={path}"]):
        output = run_assess(tmp_path, *samples, *map_arguments)
        assert output.table.loc["area_ha", "estimate"].to_dict() == areas_ha
        assert output.json["left_out"] == {"drawn, but not in the table": 1}

    assert "holds only 3, 4, 15" in refused("sample", *change)
    assert "has 2012, 2013, 2018" in refused("sample", f"maps.path={path}", "maps.year=2000")


def test_tiles_count_their_shared_ground_once(land, tmp_path):
    _, mapped = land
    eastern_origin = ORIGIN @ Affine.translation(35, 0)
    write_tif(tmp_path / "m/a.tif", [mapped[:, :45]], nodata=0)
    write_tif(tmp_path / "m/b.tif", [mapped[:, 35:]], nodata=0, transform=eastern_origin)
    points, strata = run_sample(tmp_path / "s", f"maps.path={tmp_path}/m", "size=4400")
    np.testing.assert_array_equal(strata["size"], np.bincount(mapped.ravel())[1:])
    np.testing.assert_array_equal(points["map"], values_at(points, mapped))
    assert not points.round(6).duplicated(["longitude", "latitude"]).any()
