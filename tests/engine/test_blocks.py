"""The result depends neither on how the work is cut, nor on how the land is."""

import json

import numpy as np
import pandas as pd
import pystac
import pytest
import rasterio
from affine import Affine
from rasterio.crs import CRS
from scipy import ndimage

from palmap.methods.landcover.stores import PRODUCTS
from tests.builders import ORIGIN, palmap, read_tif, write_tif

QUARTERS = {
    "nw": ((0, 13), (0, 20)),
    "ne": ((0, 13), (20, 44)),
    "sw": ((13, 30), (0, 25)),
    "se": ((13, 30), (20, 44)),
}


@pytest.mark.parametrize(
    "settings", [("block.size=6", "workers=3"), ("block.size=17", "workers=1")]
)
def test_every_file_is_the_same_whatever_the_blocks_and_workers(ragged, tmp_path, settings):
    ragged.assert_as_reference(ragged.run(tmp_path, *settings))
    assert ragged.summary(tmp_path)["blocks"]["votes"]["computed"] >= 20


def test_so_is_every_file_of_the_papers_method(ragged, tmp_path):
    in_one_block = ragged.run(tmp_path / "a", "experiment=palm")
    in_many_blocks = ragged.run(tmp_path / "b", "experiment=palm", "block.size=11")
    assert ragged.products(in_one_block) == ragged.products(in_many_blocks)


def test_so_are_the_networks_own_probabilities_and_their_votes(ragged, tmp_path):
    keys = "hmm.enabled=false", "keep_stages=true"
    in_one_block = ragged.run(tmp_path / "a", *keys)
    in_many_blocks = ragged.run(tmp_path / "b", *keys, "block.size=11")
    assert ragged.products(in_one_block) == ragged.products(in_many_blocks)
    with_hmm = ragged.run(tmp_path / "c", "keep_stages=true")
    votes = "whole/stages/filtered.tif"
    assert ragged.products(with_hmm)[votes] == ragged.products(in_one_block)[votes]
    smoothed = read_tif(with_hmm / "whole/stages/smoothed.tif")
    final = read_tif(with_hmm / "whole/classes.tif")
    assert (smoothed != final).sum() > 20 and (final == 1).sum() > 200
    np.testing.assert_array_equal(read_tif(with_hmm / "whole/species.tif") > 0, final == 1)


def test_four_tiles_give_the_mosaic_and_the_areas_of_one(ragged, tmp_path):
    for name, (rows, cols) in QUARTERS.items():
        ragged.write(tmp_path / "tiles" / name, rows=rows, cols=cols)
    out = ragged.run(tmp_path / "B", "block.size=16", data=tmp_path / "tiles")
    for name in PRODUCTS:
        with (
            rasterio.open(out / f"{name}.vrt") as mosaic,
            rasterio.open(ragged.reference / f"whole/{name}.tif") as one_tile,
        ):
            np.testing.assert_array_equal(mosaic.read(), one_tile.read())
            assert mosaic.transform == one_tile.transform
            assert mosaic.crs == one_tile.crs
            assert mosaic.descriptions == one_tile.descriptions
    for name in ("areas.csv", "conversions.csv"):
        assert (out / name).read_text() == (ragged.reference / name).read_text()

    moved = out.rename(tmp_path / "moved")
    catalogue = pystac.Catalog.from_file(moved / "catalog.json")
    items = {item.id: item for item in catalogue.get_items()}
    assert items.keys() == QUARTERS.keys()
    with rasterio.open(items["se"].assets["classes"].get_absolute_href()) as raster:
        expected = rasterio.warp.transform_bounds(raster.crs, "EPSG:4326", *raster.bounds)
    np.testing.assert_allclose(items["se"].bbox, expected, atol=1e-5)
    assert items["se"].properties["end_datetime"] == "2004-12-31T23:59:59Z"


def test_and_so_they_do_with_one_hmm(ragged, tmp_path):
    for name, (rows, cols) in QUARTERS.items():
        ragged.write(tmp_path / "tiles" / name, rows=rows, cols=cols)
    same_hmm = f"hmm.path={ragged.reference}/hmm.json"
    whole = ragged.run(tmp_path / "A", same_hmm)
    out = ragged.run(tmp_path / "B", same_hmm, "block.size=16", data=tmp_path / "tiles")
    for name in ("classes", "species", "probabilities", "conversion_year"):
        expected = read_tif(whole / f"whole/{name}.tif")
        np.testing.assert_array_equal(read_tif(out / f"{name}.vrt"), expected)
    assert (out / "areas.csv").read_text() == (whole / "areas.csv").read_text()


@pytest.mark.parametrize("growing", [False, True])
@pytest.mark.parametrize("connectivity", [4, 8])
def test_smooth_sieves_across_tiles_and_blocks_as_scipy_does_the_whole(
    tmp_path, connectivity, growing
):
    maps = np.random.default_rng(1).choice(np.uint8([3, 5, 9]), (3, 30, 44))
    for name, (rows, cols) in QUARTERS.items():
        transform = ORIGIN @ Affine.translation(cols[0], rows[0])
        quarter = maps[:, slice(*rows), slice(*cols)]
        path = tmp_path / "maps" / name / "classes.tif"
        write_tif(path, quarter, [2001, 2002, 2005], 0, transform)
    sieve = "sieve.classes=[5,9]", "sieve.min_pixels=8", f"sieve.connectivity={connectivity}"
    keys = (
        *sieve,
        f"sieve.keep_growing={growing}",
        "hmm.enabled=false",
        "hmm.fit=false",
        "block.size=9",
    )
    assert palmap("smooth", f"maps.path={tmp_path}/maps", *keys, f"out={tmp_path}/B") == 0

    expected = maps.copy()
    for code in (5, 9):
        for year in (2, 1, 0):
            labels, _ = ndimage.label(
                maps[year] == code, np.ones((3, 3)) if connectivity == 8 else None
            )
            small = np.bincount(labels.ravel()) < 8
            if growing and year < 2:
                small[labels[expected[year + 1] == code]] = False
            expected[year][small[labels] & (labels > 0)] = 3
    np.testing.assert_array_equal(read_tif(tmp_path / "B/classes.vrt"), expected)
    np.testing.assert_array_equal(read_tif(tmp_path / "B/se/classes.tif"), expected[:, 13:, 20:])
    areas = pd.read_csv(tmp_path / "B/areas.csv")
    assert areas["pixels"].tolist() == [
        (year == code).sum() for year in expected for code in (3, 5, 9)
    ]


def test_tiles_on_other_grids_get_a_mosaic_each_and_an_outline_can_cross_the_date_line(tmp_path):
    maps = np.ones((2, 10, 10), "uint8")
    write_tif(tmp_path / "maps/borneo.tif", maps, [2001, 2002])
    fiji = Affine(9000, 0, 780_000, 0, -9000, 8_150_000)
    write_tif(tmp_path / "maps/fiji.tif", maps, [2002, 2003], None, fiji, CRS.from_epsg(32760))
    assert palmap("smooth", f"maps.path={tmp_path}/maps", f"out={tmp_path}/B") == 0
    assert sorted(path.name for path in (tmp_path / "B").glob("*.vrt")) == [
        "classes-borneo.vrt",
        "classes-fiji.vrt",
    ]
    assert pd.read_csv(tmp_path / "B/areas.csv")["pixels"].tolist() == [100, 200, 100]
    item = json.loads((tmp_path / "B/fiji/item.json").read_text())
    west, _, east, _ = item["bbox"]
    assert item["geometry"]["type"] == "MultiPolygon"
    assert west > 179 and east < -179


def test_memory_sets_the_block_size_or_is_refused(ragged, refused, tmp_path, monkeypatch):
    assert "Give at least memory=" in refused(*ragged.command(tmp_path, "memory=200MB")[:-1])
    monkeypatch.setattr("palmap.engine.runner.resident_bytes", lambda: 10**9)
    path = write_tif(tmp_path / "m.tif", np.ones((40, 300, 300), "uint8"), range(1981, 2021))
    hmm = {"classes": list(range(1, 6)), "initial": [0.2] * 5, "transition": np.eye(5).tolist()}
    (tmp_path / "h.json").write_text(json.dumps(hmm | {"emission": hmm["transition"]}))
    block_counts = []
    for memory in ("4GB", "1.5GB"):
        keys = f"maps.path={path}", f"hmm.path={tmp_path}/h.json", f"memory={memory}"
        assert palmap("smooth", *keys, f"out={tmp_path}/B") == 0
        block_counts.append(ragged.summary(tmp_path / "B")["blocks"]["smoothing"]["computed"])
    assert block_counts[0] < block_counts[1]


def test_reduced_precision_counts_the_votes_that_it_changes(ragged, tmp_path, capsys):
    exact = ragged.run(tmp_path / "float32", "precision=float32", "keep_stages=true")
    assert "also made in float32" not in capsys.readouterr().err
    reduced = ragged.run(tmp_path / "bfloat16", "precision=bfloat16", "keep_stages=true")
    exact_votes = read_tif(exact / "whole/stages/filtered.tif")
    reduced_votes = read_tif(reduced / "whole/stages/filtered.tif")
    checked = (exact_votes > 0).sum()
    changed = (exact_votes != reduced_votes).sum()
    assert 0 < changed < 100
    counts = ragged.summary(reduced)["precision"]
    assert counts == {"votes_checked": checked, "votes_changed": changed}
    assert f"precision=bfloat16 changed {changed} of the {checked} votes" in capsys.readouterr().err
