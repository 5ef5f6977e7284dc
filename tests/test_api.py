import subprocess
import sys

import hydra
import numpy as np
import pandas as pd
import pytest

from palmap import api
from palmap.config.schema import COMMANDS
from tests.builders import palmap, read_tif


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"data.pth": "x"}, "Did you mean data.path?"),
        ({"seed": "many"}, "many"),
        ({"model": "best"}, "Choose from"),
        ({"data.year_start": 13}, "from 1 to 12"),
        ({"launcher": "slurm"}, "command line"),
    ],
)
def test_a_bad_setting_raises_before_any_work(tmp_path, settings, words):
    with pytest.raises(api.InputError, match=words):
        api.train("absent.csv", out=tmp_path / "out", settings=settings)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("verb", sorted(set(COMMANDS) - {"demo", "inspect", "selftest"}))
def test_every_verb_reaches_its_command(verb, tmp_path):
    two = verb in ("extract", "predict", "adapt", "query")
    with pytest.raises(api.InputError, match="absent"):
        getattr(api, verb)(*[tmp_path / "absent"] * (1 + two), out=tmp_path / "out")


def test_the_functions_chain_and_give_the_commands_results(estate, model, tmp_path):
    maps = api.predict(model, estate.cube, out=tmp_path / "B")
    assert (
        palmap("predict", f"checkpoint={model}", f"data.path={estate.cube}", f"out={tmp_path}/C")
        == 0
    )
    np.testing.assert_array_equal(*(read_tif(tmp_path / n / "cube/classes.tif") for n in "BC"))
    table = api.sample(maps, out=tmp_path / "S", settings={"size": 30}) / "samples.csv"
    pd.read_csv(table).eval("reference = map").to_csv(table, index=False)
    assessed = api.assess(table, out=tmp_path / "D")
    page = (api.report(maps, settings={"assessment": assessed}) / "report.html").read_text()
    assert (
        "95 % intervals" in page and "SHA-256 of its weights" in page and str(estate.cube) in page
    )


HYDRA_PROGRAM = """
import sys
from dataclasses import dataclass

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig

from palmap import api


@dataclass
class Study:
    cube: str = ""
    points: str = ""


# palmap has configs of these names too.
for name in ("config", "schema"):
    ConfigStore.instance().store(name, Study)


@hydra.main(None, "config", version_base="1.2")
def main(study):
    api.extract(study.cube, study.points, out="series", settings={"data.bands": "nir"})
    again = hydra.compose("schema", ["cube=mine"])
    print(dict(again), HydraConfig.get().job.name, hydra.version.getbase())


main()
"""


def test_it_works_inside_another_hydra_program_and_leaves_that_as_it_was(estate, series, tmp_path):
    (tmp_path / "study.py").write_text(HYDRA_PROGRAM)
    arguments = f"cube={estate.cube}", f"points={estate.points}"
    command = [sys.executable, "-W", "error::UserWarning", "study.py", *arguments]
    output = subprocess.check_output(command, cwd=tmp_path, text=True)
    assert output.splitlines()[-1] == "{'cube': 'mine', 'points': ''} study 1.2"
    expected = pd.read_csv(series).drop(columns="red")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "series/series.csv"), expected)


def test_it_works_where_a_notebook_has_initialised_hydra(estate, series, tmp_path):
    with hydra.initialize(None, version_base=None):
        out = api.extract(estate.cube, estate.points, out=tmp_path / "series")
        assert hydra.compose(overrides=["+mine=1"]) == {"mine": 1}
    assert (out / "series.csv").read_bytes() == series.read_bytes()
