"""The manual's commands run, and its links and keys are real."""

import re
import shlex
import shutil
from pathlib import Path

import pandas as pd
import pytest

from palmap.config.keys import keys_of
from palmap.config.overrides import to_override
from palmap.config.schema import COMMANDS
from tests.builders import palmap

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def commands_in(page):
    blocks = re.findall(r"```sh\n(.*?)```", page.read_text(), re.DOTALL)
    lines = "".join(blocks).replace("\\\n", " ").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("palmap ")]


def test_the_tutorial_runs(shared, tmp_path, monkeypatch):
    source, data = shared / "series/lucc_mt_modis_cube", tmp_path / "dtwSat/inst/lucc_MT/data"
    shutil.copytree(source / "cube", data, copy_function=shutil.copyfile)
    data.chmod(0o755)
    samples = pd.read_csv(source / "samples.csv").rename(
        columns={"start_date": "from", "end_date": "to"}
    )
    samples[["longitude", "latitude", "from", "to", "label"]].to_csv(
        data / "samples.csv", index=False
    )
    monkeypatch.chdir(tmp_path)
    for command in commands_in(ROOT / "docs/tutorial.md"):
        if command[0] == "assess":  # the reader labels the sample here
            table = pd.read_csv("check/samples.csv")
            table.assign(reference=table["map"]).to_csv("check/samples.csv", index=False)
        assert palmap(*command) == 0, command
    forest = pd.read_csv("maps/areas.csv").query("`class` == 'Forest'")
    assert forest["year"].tolist() == list(range(2007, 2013))
    assert "95 % intervals" in Path("maps/report.html").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_keys_and_links_are_real(page):
    for command, *arguments in commands_in(page):
        for setting in (text for text in arguments if "=" in text):
            to_override(COMMANDS[command], setting, "-m" in arguments)
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_every_key_is_in_the_manual():
    text = " ".join(page.read_text() for page in PAGES)
    read = {key for command in COMMANDS.values() for key in keys_of(command)}
    absent = [key for key in sorted(read) if not re.search(rf"\b{key}\b", text)]
    assert [key for key in absent if not key.endswith(".enabled")] == []
