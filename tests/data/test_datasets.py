import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
import torch
from affine import Affine
from geopandas import GeoDataFrame
from torch.utils.data import DataLoader
from torchgeo.datasets import RasterDataset, VectorDataset, stack_samples
from torchgeo.samplers import GridGeoSampler, RandomGeoSampler

from palmap.core.errors import InputError
from palmap.data.datasets import Landsat, Modis, RasterStack, Sentinel2
from tests.builders import write_tif
from tests.products import AT_30_M, LAND, assert_land, counts, landsat, safe


@pytest.fixture(scope="module")
def downloads(tmp_path_factory):
    folder = tmp_path_factory.mktemp("downloads")
    landsat(folder, quality=[8])
    landsat(folder, "LE07", "20200204")
    safe(folder)
    return folder


def test_each_dataset_takes_its_own_sensor(downloads, tmp_path):
    patch = Landsat(downloads, bands=["red", "ndvi"])[:]
    assert patch["image"].shape == (2, 2, 12, 12)
    assert_land(patch["image"][0, 0], "red", [np.s_[0, 0]])
    assert (~patch["valid"]).sum() == 2
    assert patch["dates"].numpy().astype("datetime64[D]")[1] == np.datetime64("2020-02-04")
    assert_land(Sentinel2(downloads, bands=["nir"])[:]["image"][0, 0], "nir")
    assert len(RasterStack(downloads)[:]["dates"]) == 3
    with pytest.raises(InputError, match=r"holds Landsat 7 .* and no MODIS"):
        Modis(downloads)
    write_tif(tmp_path / "MOD09A1.061_sur_refl_b01_doy2020001_aid0001.tif", counts("red")[None])
    assert_land(Modis(tmp_path)[:]["image"][0, 0], "red")


def test_torchgeos_samplers_give_whole_batches(downloads):
    dataset = pickle.loads(pickle.dumps(Landsat(downloads, bands=["nir"])))
    for sampler, count in ((GridGeoSampler(dataset, 5), 9), (RandomGeoSampler(dataset, 5, 7), 7)):
        (batch,) = DataLoader(dataset, 16, sampler=sampler, collate_fn=stack_samples)
        assert batch["image"].shape == (count, 2, 1, 5, 5)
        for image, box in zip(batch["image"], batch["bounds"], strict=True):
            corner = box[[0, 4]].tolist() if torch.is_tensor(box) else (box[0].start, box[1].stop)
            col, row = map(round, ~AT_30_M @ corner)
            padded = np.pad(LAND["nir"], 5, constant_values=np.nan)
            expected = padded[row + 5 : row + 10, col + 5 : col + 10]
            np.testing.assert_allclose(image[1, 0], expected, atol=3e-5)


def test_a_query_picks_dates_and_may_miss(downloads):
    dataset = Landsat(downloads, transforms=lambda patch: patch["dates"])
    assert len(dataset[:, :, pd.Timestamp("2020-02-01") :]) == 1
    with pytest.raises(IndexError):
        dataset[0:10, 0:10]


def test_it_follows_the_grid_of_a_dataset_that_it_is_joined_to(downloads, tmp_path):
    class Labels(RasterDataset):
        is_image = False

    coarse = Affine.translation(0, -1e7) @ AT_30_M @ Affine.scale(2)
    write_tif(
        tmp_path / "labels.tif", np.ones((1, 6, 6), "uint8"), None, None, coarse, "EPSG:32649"
    )
    joined = Labels(tmp_path) & Landsat(downloads, bands=["red"])
    patch = joined[next(iter(GridGeoSampler(joined, 4)))]
    expected = LAND["red"].reshape(6, 2, 6, 2).mean(axis=(1, 3))[2:, :4]
    np.testing.assert_allclose(patch["image"][1, 0], expected, atol=3e-5)
    assert torch.equal(patch["mask"], torch.ones(4, 4, dtype=torch.long))


def test_a_union_keeps_the_dates_of_both(downloads):
    union = Landsat(downloads, bands=["red"]) | Sentinel2(downloads, bands=["red"])
    x, y, _ = union.datasets[1].bounds
    patch = union[x, y, union.bounds[2]]
    assert patch["image"].shape == (3, 1, 4, 4) and len(patch["dates"].unique()) == 3
    np.testing.assert_allclose(patch["image"][2, 0, 0, 0], LAND["red"][:3, :3].mean(), atol=1e-6)


def test_several_workers_read_what_one_does(downloads):
    dataset = Landsat(downloads, bands=["red", "nir"])
    sampler = GridGeoSampler(dataset, 4)

    def read(**options):
        loader = DataLoader(dataset, 2, sampler=sampler, collate_fn=stack_samples, **options)
        return torch.cat([batch["image"] for batch in loader])

    torch.testing.assert_close(read(num_workers=2), read(), equal_nan=True)


def test_it_joins_polygons_and_draws_the_patch(downloads, tmp_path):
    imagery = Landsat(downloads)
    x, y, _ = imagery.bounds
    west_half = shapely.box(x.start, y.start, (x.start + x.stop) / 2, y.stop)
    east_half = shapely.box((x.start + x.stop) / 2, y.start, x.stop, y.stop)
    stands = GeoDataFrame({"code": [1, 4]}, geometry=[west_half, east_half], crs=imagery.crs)
    stands.to_crs(4326).to_file(tmp_path / "stands.geojson")
    patch = (imagery & VectorDataset(tmp_path, label_name="code"))[x, y]
    assert patch["mask"][0].tolist() == [1] * 6 + [4] * 6

    figure = imagery.plot(patch | {"prediction": patch["mask"].T}, suptitle="$1 a $2")
    titles = [axes.get_title() for axes in figure.axes]
    assert titles == [
        "Median of red, green, blue",
        "Mean of the valid pixels",
        "Mask",
        "Prediction",
    ]
    red = figure.axes[1].lines[imagery.bands.index("red")].get_ydata()
    assert red[1] == pytest.approx(LAND["red"].mean(), abs=1e-4)
    assert figure.axes[2].images[0].get_array()[0].tolist() == [0] * 6 + [1] * 6
    figure.savefig(tmp_path / "patch.png")

    one_band = Landsat(downloads, bands=["ndvi"])
    unseen = one_band[:] | {"image": torch.full((2, 1, 12, 12), torch.nan)}
    assert [axes.get_title() for axes in one_band.plot(unseen, show_titles=False).axes] == ["", ""]
    plt.close("all")
