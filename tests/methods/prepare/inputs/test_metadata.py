from tests import products
from tests.methods.prepare.scenes import run_prepare


def test_maja_is_not_corrected_for_slope_again(tmp_path):
    products.maja(tmp_path / "in")
    dem = products.write_layer(tmp_path / "dem.tif", products.counts("red"))
    qa = run_prepare(tmp_path / "a", f"data.path={tmp_path}/in", f"dem.path={dem}", "steps=terrain")
    (record,) = qa["scenes"].values()
    assert "MAJA" in record["terrain"]["skipped"]


def test_the_sun_comes_from_an_item_or_a_granules_metadata(tmp_path):
    properties = {"view:sun_elevation": 50.0, "view:sun_azimuth": 140.0}
    products.stac_item(tmp_path / "item", **properties)
    granule = next(products.safe(tmp_path / "safe").glob("GRANULE/*"))
    (granule / "MTD_TL.xml").write_text(
        "<Tile><Mean_Sun_Angle><ZENITH_ANGLE>40</ZENITH_ANGLE><AZIMUTH_ANGLE>140</AZIMUTH_ANGLE>"
        "</Mean_Sun_Angle></Tile>"
    )
    dem = products.write_layer(tmp_path / "dem.tif", products.filled(5, "int16"))
    for name in ("item", "safe"):
        inputs = f"data.path={tmp_path / name}", f"dem.path={dem}", "steps=terrain"
        (record,) = run_prepare(tmp_path / f"{name}-out", *inputs)["scenes"].values()
        assert (record["terrain"]["sun_elevation"], record["terrain"]["sun_azimuth"]) == (50, 140)
