"""The models, HMMs and thresholds of release 6552f1c give the results that they gave then."""

import json

import numpy as np
import pytest

from palmap import api
from tests.compatibility.released import (
    COMMAND_OF,
    PROJECT,
    assert_same_maps,
    assert_same_raster,
    assert_same_table,
    run,
)


def test_a_model_gives_its_stored_rasters(project):
    assert run(f"{COMMAND_OF['mapped']} out=again") == 0
    assert_same_maps(project / "again")
    for name in ("legend.json", "species.json"):
        names = json.loads((project / "again" / name).read_text())
        assert names == json.loads((PROJECT / "mapped" / name).read_text())


def test_the_api_takes_the_run_that_holds_a_model(project):
    maps = api.predict("trained", "cube", out="again", settings={"sieve.min_pixels": 4})
    assert_same_maps(maps)


def test_a_model_is_fine_tuned_from_its_weights(project):
    """At this rate nothing is learnt, so only the stored weights can be right."""
    inputs = "checkpoint=trained/model data.path=series.csv legend.path=legend.yaml"
    unchanged = "trainer.learning_rate=1e-9 trainer.max_epochs=1 species.enabled=false"
    assert run(f"train {inputs} {unchanged} out=tuned") == 0
    assert json.loads((project / "tuned/metrics.json").read_text())["overall_accuracy"] == 1


def test_an_hmm_file_smooths_as_it_did(project):
    assert run(f"{COMMAND_OF['smoothed']} out=again") == 0
    assert_same_raster("again/classes.tif", PROJECT / "smoothed/classes.tif")
    assert_same_table("again/areas.csv", PROJECT / "smoothed/areas.csv")
    hmm = json.loads((project / "again/hmm.json").read_text())
    stored_hmm = json.loads((PROJECT / "mapped/hmm.json").read_text())
    for name in ("classes", "initial", "transition", "emission"):
        np.testing.assert_allclose(hmm[name], stored_hmm[name], atol=1e-6)


@pytest.mark.parametrize("network", ["cpn.history=false", ""])
def test_thresholds_give_the_stored_forest_maps(project, network):
    inputs = "data.path=cube thresholds.path=monitored/thresholds.yaml plantations.path=mapped"
    assert run(f"forest {inputs} {network} out=again") == 0
    stored_rasters = sorted(PROJECT.glob("monitored/*.tif"))
    assert len(stored_rasters) == 11
    if not network:  # histories give the same maps here, with other probabilities
        stored_rasters.remove(PROJECT / "monitored/probability.tif")
    for stored_path in stored_rasters:
        assert_same_raster(f"again/{stored_path.name}", stored_path)
    assert_same_table("again/areas.csv", PROJECT / "monitored/areas.csv")
