"""report.html for the output folder of one run."""

from collections.abc import Sequence
from pathlib import Path
from pkgutil import resolve_name

from palmap.engine.command import Command, ReportPage
from palmap.engine.run_folder import config_text
from palmap.engine.settings import RunSettings
from palmap.report.page import write_page
from palmap.report.provenance import describe_run

REPORT_FILE = "report.html"


def write_report(command: Command, settings: RunSettings, folder: Path) -> None:
    """Draw the results that a command has just written, as report.html beside them.

    Args:
        command: It must have a `page`.
        settings: Those of the run. The page lists them.
        folder: The results, which are not yet published and so have no config.yaml.
    """
    assert command.page is not None
    write_run_page(folder, command.page, folder, config_text(command, settings))


def write_run_page(
    folder: Path, page: ReportPage, run: Path, config_yaml: str, other_runs: Sequence[Path] = ()
) -> None:
    """Write report.html: a run's results, and then how they were made.

    Args:
        folder: Where to write the page.
        page: The title, and the function that describes the results.
        run: The output folder that holds the results.
        config_yaml: The text of that run's config.yaml.
        other_runs: Further output folders that the describing function takes.
    """
    describe_results = resolve_name(page.describe)
    parts = describe_results(run, *other_runs)
    write_page(folder / REPORT_FILE, page.title, [*parts, *describe_run(config_yaml, run)])
