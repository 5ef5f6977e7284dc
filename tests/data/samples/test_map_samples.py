"""Section 3.1.2, rule by rule."""

import numpy as np
import pytest
from affine import Affine
from rasterio.warp import calculate_default_transform, reproject

from palmap.core.errors import InputError
from palmap.core.grid import Grid
from palmap.data.labels.label_maps import interpolate_classes
from palmap.data.maps.class_maps import NO_CODE, find_maps, onto_grid
from palmap.data.samples.cache import extract_to_cache, load_samples
from palmap.data.samples.training_set import SampleRequest
from palmap.data.settings import CacheSettings, DataSettings, LabelSettings, LegendSettings
from tests.builders import ORIGIN, UTM, dates_of, write_tif

LEGEND = LegendSettings(
    classes={"plantation": ["palm"], "forest": ["trees"], "other": ["grass", "water"]},
    codes={1: "palm", 2: "trees", 3: "grass", 4: "water"},
    species={1: "oil palm", 2: "rubber"},
)
YEARS = range(2001, 2008)
# A column of ten pixels for each case: its types in 2001, 2003 and 2005, its code in the
# plantation map, and the years that it may give.
CASES = {
    "lasting forest": ((2, 2, 2), 0, range(2001, 2008)),
    "planted in 2002 or 2003": ((2, 1, 1), 1, range(2003, 2008)),
    "another type of the same class by 2005": ((3, 3, 4), 0, [2001, 2002, 2003, 2006, 2007]),
    "forest cleared in 2007": ((2, 2, 2), 0, range(2001, 2006)),
    "plantation that the second map lacks": ((1, 1, 1), 0, []),
    "forest that the second map calls plantation": ((2, 2, 2), 2, []),
    "mixed": ((2, 2, 2), 0, []),
    "unmapped": ((0, 0, 0), 0, []),
    "more lasting forest": ((2, 2, 2), 0, range(2001, 2008)),
}


@pytest.fixture
def gathered(tmp_path):
    dates = dates_of(YEARS, 60)
    evi = np.full((len(dates), 10, len(CASES)), 0.6, dtype="float32")
    evi[dates >= np.datetime64("2007"), :, 3] = 0.2
    evi[(dates >= np.datetime64("2006")) & (dates < np.datetime64("2007"))] -= 0.08  # a drought
    write_tif(tmp_path / "evi.tif", evi, dates)
    types, second, _ = zip(*CASES.values(), strict=True)
    fine = np.kron(np.array(types).T[:, None], np.ones((20, 2))).astype("uint8")
    fine[:, ::2, 12] = 3
    half = ORIGIN @ Affine.scale(0.5)
    for year, layer in zip((2001, 2003, 2005), fine, strict=True):
        write_tif(tmp_path / f"maps/cover_{year}.tif", layer[None], nodata=0, transform=half)
    write_tif(
        tmp_path / "tp.tif", np.kron([[second]], np.ones((20, 2))).astype("uint8"), transform=half
    )

    def run(legend=LEGEND, **settings):
        labels = LabelSettings(
            str(tmp_path / "maps"), plantation_map=str(tmp_path / "tp.tif"), **settings
        )
        request = SampleRequest(DataSettings(str(tmp_path / "evi.tif")), labels, legend, 4)
        return load_samples(extract_to_cache(request, CacheSettings(), tmp_path)).with_classes(
            request
        )

    return run


def test_only_confident_pixel_years_are_kept(gathered):
    info = gathered().labelled.info
    found = info.groupby("col")["year"].agg(lambda years: sorted(set(years)))
    for col, (case, (*_, years)) in enumerate(CASES.items()):
        assert found.get(col, []) == list(years), case
    assert set(info[info["col"] == 1]["class"]) == {"plantation"}


def test_every_type_gets_the_same_number(gathered):
    counts = gathered(per_type=10).labelled.info["label"].value_counts()
    assert counts.to_dict() == {"palm": 10, "trees": 10, "grass": 10, "water": 10}


def test_species_come_from_the_second_map_in_the_last_year(gathered):
    info = gathered().species.info
    assert set(zip(info["col"], info["species"], info["year"], strict=True)) == {
        (1, "oil palm", 2007),
        (5, "rubber", 2007),
    }


def test_a_code_that_the_legend_lacks_is_named(gathered):
    with pytest.raises(InputError, match=r"no class for the labels 4\. "):
        gathered(LegendSettings(classes={"plantation": ["1"], "rest": ["2", "3"]}))


def test_conversions_are_spread_evenly_between_maps():
    maps = np.array([["forest"] * 4000, ["plantation"] * 4000], dtype=object)
    history = interpolate_classes(
        maps, [2001, 2005], np.arange(2000, 2007), np.random.default_rng(0)
    )
    shares = (history == "plantation").mean(axis=1)
    np.testing.assert_allclose(shares[1:6], [0, 0.25, 0.5, 0.75, 1], atol=0.03)
    assert set(history[[0, 6]].ravel()) == {""}
    assert (np.diff((history[1:6] == "plantation").astype(int), axis=0) >= 0).all()


def test_on_the_same_grid_the_edges_count_as_mixed(tmp_path):
    path = write_tif(tmp_path / "m.tif", np.array([[[5, 5, 5, 7, 7, 0]] * 3], "int16"), nodata=0)
    codes, purity = onto_grid(find_maps(str(path), "key").layers, Grid(UTM, ORIGIN, 3, 7))
    assert codes[1].tolist() == [5, 5, 5, 7, 7, NO_CODE, NO_CODE]
    np.testing.assert_allclose(purity[1], [1, 1, 2 / 3, 2 / 3, 1, 0, 0], atol=1e-6)


def test_a_map_in_degrees_lands_on_the_right_pixels(tmp_path):
    truth = np.random.default_rng(0).integers(1, 5, (6, 6), dtype="uint8")
    bounds = 500_000, 9_799_400, 500_600, 9_800_000
    transform, width, height = calculate_default_transform(UTM, "EPSG:4326", 90, 90, *bounds)
    fine = np.zeros((1, height, width), "uint8")
    reproject(truth, fine, ORIGIN, src_crs=UTM, dst_transform=transform, dst_crs="EPSG:4326")
    path = write_tif(tmp_path / "m.tif", fine, nodata=0, transform=transform, crs="EPSG:4326")
    codes, purity = onto_grid(find_maps(str(path), "key").layers, Grid(UTM, ORIGIN, 6, 6))
    np.testing.assert_array_equal(codes, truth)
    assert purity.min() > 0.7
