"""`palmap report`, and the page that other commands leave beside their results."""

from importlib import import_module
from pathlib import Path

import yaml

from palmap.commands.config import Config
from palmap.commands.run_folder import config_text, run_folder
from palmap.data.paths import required
from palmap.data.text import read_text
from palmap.report.page import Listing, Part, write_page

PAGE = "report.html"
# A command's title, and the module of palmap.report that describes its output folder.
_MAPS = "Land cover", "land_cover"
_PAGES = {
    "adapt": ("Carrying a model to a new region", "adaptation"),
    "age": ("Stand age", "age"),
    "forest": ("Forest extent and change", "forest"),
    "prepare": ("Scene preparation", "preparation"),
    "sample": ("A sample for assessment", "sample"),
    "assess": ("Accuracy and area", "assessment"),
}


def run(config: Config) -> None:
    source = Path(required(config.run, "run", "the output folder of a command")).expanduser()
    # A page that is written into the run's own folder leaves that run's config in place.
    beside = config.out is not None and Path(config.out).expanduser().resolve() == source.resolve()
    record = read_text(source / "config.yaml") if (source / "config.yaml").is_file() else ""
    with run_folder(
        "report", config, (PAGE,), "report.yaml" if beside else "config.yaml"
    ) as folder:
        _write(folder, _command_in(record), source, record)


def add_page(command: str, config: Config, folder: Path) -> None:
    """Describe the results that a command has just written into `folder`."""
    _write(folder, command, folder, config_text(command, config))


def describe(command: str, folder: Path) -> list[Part]:
    return list(import_module(f"palmap.report.{_PAGES.get(command, _MAPS)[1]}").describe(folder))


def _write(folder: Path, command: str, source: Path, record: str) -> None:
    parts = [*describe(command, source), *[Listing("Configuration", record)] * bool(record)]
    write_page(folder / PAGE, _PAGES.get(command, _MAPS)[0], parts)


def _command_in(record: str) -> str:
    try:
        return str(yaml.safe_load(record)["command"])
    except (KeyError, TypeError, yaml.YAMLError):
        return ""
