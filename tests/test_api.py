import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from palmap import api
from palmap.config import composition
from palmap.config.plain_config import config_of
from palmap.config.schema import COMMANDS
from palmap.core.settings import conf_folder
from tests.builders import palmap, read_tif

GROUPS = [
    p
    for p in sorted(conf_folder().glob("*/*.yaml"))
    if p.parent.name not in ("launcher", "sweeper")
]


@pytest.mark.parametrize("path", GROUPS, ids=lambda path: path.stem)
def test_a_group_means_what_it_does_to_hydra(path):
    expected = composition._typed(composition._compose([f"{path.parent.name}={path.stem}"]))
    assert config_of("train", {path.parent.name: path.stem}) == expected


def test_groups_and_keys_take_precedence_as_on_the_command_line(tmp_path):
    given = {
        "trainer.max_epochs": 3,
        "model": "tempcnn",
        "experiment": "accurate",
        "trainer": "gpu",
    }
    expected = composition._typed(composition._compose([f"{k}={v}" for k, v in given.items()]))
    assert config_of("train", given) == expected
    odd = {"data.path": tmp_path / "${x}", "data.bands": "ndvi", "model.hidden": np.array([8, 4])}
    found = config_of("train", odd | {"legend.classes": {"floresta densa": ("Mata",)}})
    assert (found.data.path, found.data.bands) == (f"{tmp_path}/${{x}}", ["ndvi"])
    assert found.model.hidden == [8, 4] and found.legend.classes == {"floresta densa": ["Mata"]}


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


def test_it_works_without_hydra(estate, tmp_path):
    script = (
        "import sys; sys.modules['hydra'] = None; from palmap import api;"
        "api.extract(*sys.argv[1:], out='series')"
    )
    subprocess.run(
        [sys.executable, "-c", script, estate.cube, estate.points], cwd=tmp_path, check=True
    )
    assert (tmp_path / "series/series.csv").exists()
