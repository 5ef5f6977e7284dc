"""The samples that label maps give: PALM's section 3.1.2, rule by rule."""

import numpy as np
import pytest
from affine import Affine

from palmap.core.errors import InputError
from palmap.data.samples.cache import extract_to_cache, load_samples
from palmap.data.samples.training_set import SampleRequest
from palmap.data.settings import CacheSettings, DataSettings, LabelSettings, LegendSettings
from tests.builders import ORIGIN, dates_of, write_tif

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
    """Imagery and maps of the cases, and a function that returns their training set."""
    dates = dates_of(YEARS, 60)
    evi = np.full((len(dates), 10, len(CASES)), 0.6, dtype="float32")
    evi[dates >= np.datetime64("2007"), :, 3] = 0.2
    evi[(dates >= np.datetime64("2006")) & (dates < np.datetime64("2007"))] -= 0.08  # a drought
    write_tif(tmp_path / "evi.tif", evi, dates)
    types, plantation_codes, _ = zip(*CASES.values(), strict=True)
    fine = np.kron(np.array(types).T[:, None], np.ones((20, 2))).astype("uint8")
    fine[:, ::2, 12] = 3
    half = ORIGIN @ Affine.scale(0.5)
    for year, layer in zip((2001, 2003, 2005), fine, strict=True):
        write_tif(tmp_path / f"maps/cover_{year}.tif", layer[None], nodata=0, transform=half)
    plantations = np.kron([[plantation_codes]], np.ones((20, 2))).astype("uint8")
    write_tif(tmp_path / "tp.tif", plantations, transform=half)

    def run(legend=LEGEND, **settings):
        labels = LabelSettings(
            str(tmp_path / "maps"), plantation_map=str(tmp_path / "tp.tif"), **settings
        )
        request = SampleRequest(DataSettings(str(tmp_path / "evi.tif")), labels, legend, 4)
        entry = extract_to_cache(request, CacheSettings(), tmp_path)
        return load_samples(entry).with_classes(request)

    return run


def test_only_confident_pixel_years_are_kept(gathered):
    info = gathered().labelled.info
    years_by_col = info.groupby("col")["year"].agg(lambda years: sorted(set(years)))
    for col, (case, (*_, years)) in enumerate(CASES.items()):
        assert years_by_col.get(col, []) == list(years), case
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
