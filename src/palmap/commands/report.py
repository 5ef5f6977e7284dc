"""`palmap report`, and the page that other commands leave beside their results."""

from importlib import import_module
from pathlib import Path

from palmap.config.schema import Config
from palmap.core.errors import InputError
from palmap.data.paths import require_setting
from palmap.engine.run_folder import config_text, run_folder
from palmap.report import provenance
from palmap.report.page import write_page

PAGE = "report.html"
# A command's title, and the module of palmap.methods that describes its output folder.
_MAPS = "Land cover", "landcover.report"
_PAGES = {
    "adapt": ("Carrying a model to a new region", "active_learning.report"),
    "age": ("Stand age", "age.report"),
    "forest": ("Forest extent and change", "forest_change.report"),
    "prepare": ("Scene preparation", "prepare.report"),
    "sample": ("A sample for assessment", "accuracy.sample_report"),
    "assess": ("Accuracy and area", "accuracy.report"),
}


def run(config: Config) -> None:
    source = Path(require_setting(config.run, "run", "the output folder of a command")).expanduser()
    # A page that is written into the run's own folder leaves that run's config in place.
    beside = config.out is not None and Path(config.out).expanduser().resolve() == source.resolve()
    record = provenance.read_record(source)
    command = str(provenance.parse_record(record).get("command"))
    with run_folder(
        "report", config, (PAGE,), "report.yaml" if beside else "config.yaml"
    ) as folder:
        _write(folder, command, source, record, config.assessment)


def add_page(command: str, config: Config, folder: Path) -> None:
    """Describe the results that a command has just written into `folder`."""
    _write(folder, command, folder, config_text(command, config))


def _write(
    folder: Path, command: str, source: Path, record: str, assessment: str | None = None
) -> None:
    if assessment and command in _PAGES:
        raise InputError(f"assessment adds intervals to yearly class maps, and {source} has none.")
    title, module = _PAGES.get(command, _MAPS)
    more = [Path(assessment).expanduser()] if assessment else []
    parts = import_module(f"palmap.methods.{module}").describe(source, *more)
    write_page(folder / PAGE, title, [*parts, *provenance.describe_run(record, source)])
