import geopandas
import numpy as np
import rasterio
import shapely

from tests import products
from tests.builders import UTM, read_tif, write_tif
from tests.methods.prepare.scenes import BANDS, FOREST, run_prepare


def test_polygons_and_the_quality_layer_edit_the_mask(tmp_path):
    products.landsat(tmp_path / "in", quality=[22280] * 6)
    edits = []
    for name, (col, row) in (("add", (0, 6)), ("delete", (0, 0))):
        corners = (*products.AT_30_M @ (col, row + 1), *products.AT_30_M @ (col + 2, row))
        geopandas.GeoSeries([shapely.box(*corners)], crs=UTM).to_file(tmp_path / f"{name}.gpkg")
        edits.append(f"clouds.{name}={tmp_path}/{name}.gpkg")
    inputs = f"data.path={tmp_path}/in", "steps=clouds", "sun.elevation=30", "sun.azimuth=90"

    run_prepare(tmp_path / "a", *inputs, *edits)
    codes = read_tif(next(tmp_path.glob("a/masks/*")))[0]
    assert codes[0, :7].tolist() == [1, 1, 6, 6, 6, 6, 1]
    assert codes[6, :3].tolist() == [8, 8, 1]

    run_prepare(tmp_path / "b", *inputs, "clouds.qa=false")
    assert (read_tif(next(tmp_path.glob("b/masks/*"))) == 1).all()


def test_a_cloud_gets_a_buffer_of_three_pixels_across_cells(tmp_path):
    image = np.tile(FOREST, (1, 30, 540))
    image[:, 10:14, 506:511] = 0.6
    scene = write_tif(tmp_path / "scene.tif", image, BANDS)
    sun = "sun.elevation=60", "sun.azimuth=90"
    run_prepare(tmp_path / "out", f"data.path={scene}", "steps=clouds", *sun)
    masked = np.isnan(read_tif(tmp_path / "out/scenes/scene.tif")[0])
    assert masked[7:17, 503:514].all()
    assert masked.sum() == 10 * 11

    with rasterio.open(tmp_path / "out/masks/scene.tif") as mask:
        palette = mask.colormap(1)
        cloud_code, buffer_code = mask.read(1)[11, [508, 504]]
    assert palette[cloud_code] == (0xF0, 0xE4, 0x42, 255)
    assert palette[buffer_code] == (0x99, 0x99, 0x99, 255)
