import json
import re

import numpy as np
import pandas as pd
import pytest
import yaml

from tests.browser import LAPTOP, PHONE, open_report
from tests.builders import palmap, read_tif
from tests.compatibility import surface


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    out = tmp_path_factory.mktemp("demo")
    small = "demo.size=56", "pretrain.epochs=1", "trainer.max_epochs=4", "model.hidden=[48,16]"
    assert palmap("demo", *small, f"out={out}") == 0
    return out


def test_it_writes_the_released_files(demo):
    surface.assert_holds_files(demo, surface.SURFACE["demo_files"])


def test_single_years_have_real_errors_that_the_hmm_reduces(demo):
    stages = json.loads((demo / "accuracy.json").read_text())["stages"]
    votes, smoothed = stages["Pairwise ensemble"], stages["HMM"]
    assert 0.7 < votes["overall_accuracy"] < 0.93
    assert smoothed["overall_accuracy"] > votes["overall_accuracy"] + 0.02
    assert smoothed["false_changes"] < votes["false_changes"] / 3


def test_histories_date_far_more_conversions_than_the_hmm(demo):
    stages = json.loads((demo / "accuracy.json").read_text())["stages"]
    histories, hmm = stages["Histories"], stages["HMM"]
    assert histories["conversions_within_a_year"] > max(0.6, hmm["conversions_within_a_year"] + 0.2)
    assert histories["conversions_real"] > hmm["conversions_real"]


def test_the_crf_stands_beside_the_hmm(demo):
    stages = json.loads((demo / "accuracy.json").read_text())["stages"]
    votes, crf = stages["Bare-soil filter"], stages["CRF in place of the HMM"]
    assert crf["overall_accuracy"] > votes["overall_accuracy"] + 0.02
    assert crf["false_changes"] < votes["false_changes"] / 3
    captions = re.findall("<figcaption>(.*?)<", (demo / "report.html").read_text())
    assert captions[1:4] == ["No smoothing", "HMM", "CRF"]


def test_the_scores_are_those_of_the_files(demo):
    truth, mapped = (
        read_tif(demo / "simulated/true_classes.tif"),
        read_tif(demo / "predict/h29v09/classes.tif"),
    )
    final = json.loads((demo / "accuracy.json").read_text())["stages"]["Sieve"]
    assert final["overall_accuracy"] == pytest.approx((truth == mapped)[truth > 0].mean())
    assert final["plantation_producers_accuracy"] == pytest.approx((mapped[truth == 1] == 1).mean())
    np.testing.assert_array_equal(mapped == 0, truth == 0)
    np.testing.assert_array_equal(read_tif(demo / "predict/h29v09/species.tif") > 0, mapped == 1)


def test_the_page_says_simulated_and_needs_nothing_else(demo):
    page = (demo / "report.html").read_text()
    assert "These data are simulated" in page
    assert 40 <= int(re.search(r"with (\d+) % of the observations", page)[1]) <= 60
    links = re.findall(r'(?:src|href)="(.{5})', page)
    assert len(links) > 3 * 14 and set(links) == {"data:"}
    assert ".partial" not in page


def test_the_steps_configs_name_the_final_files(demo):
    config = yaml.safe_load((demo / "predict/config.yaml").read_text())
    assert config["checkpoint"] == str(demo / "train/model")
    assert (
        len(list((demo / "simulated/modis").glob("MOD09A1.A20*.h29v09.061.*.hdf"))) == 14 * 46 - 3
    )


@pytest.mark.parametrize("width", [LAPTOP, PHONE])
def test_the_slider_and_the_species_switch_work_in_a_browser(demo, width):
    with open_report(demo / "report.html", width) as page:
        visible_map = page.locator(".yearly figure:last-child img:visible")
        assert visible_map.get_attribute("alt").endswith("classes in 2014")
        page.get_by_label("Year").fill("3")
        page.get_by_role("checkbox").check()
        assert visible_map.get_attribute("alt").endswith("species in 2004")
        assert "oil palm" in page.locator(".yearly .legend:visible").last.inner_text()
        assert page.locator(".scale").first.inner_text() == "5 km"


def test_the_intervals_hold_the_true_areas(demo):
    truth = read_tif(demo / "simulated/true_classes.tif")
    estimates = pd.read_csv(demo / "assess/yearly.csv").query("`class` == 'plantation'")
    misses = estimates["area_ha"] - (truth == 1).sum(axis=(1, 2)) * 21.466
    assert (misses.abs() < 3 * estimates["standard_error"]).all()
