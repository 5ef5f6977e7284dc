"""`palmap report`: draws the results of a finished run as one HTML page."""

from pathlib import Path

from palmap.config.general_commands import REPORT, ReportSettings
from palmap.config.schema import COMMANDS
from palmap.core.errors import InputError
from palmap.data.paths import require_setting
from palmap.engine.command import ReportPage
from palmap.engine.result import RunResult
from palmap.engine.run_folder import output_folder, run_folder
from palmap.methods.landcover.settings import LAND_COVER_PAGE
from palmap.report.provenance import parse_config, read_config_yaml
from palmap.report.run_page import REPORT_FILE, write_run_page


def run(settings: ReportSettings) -> None:
    """Write report.html for the output folder `settings.run`."""
    location = require_setting(settings.run, "run", "the output folder of a command")
    source = Path(location).expanduser()
    config_yaml = read_config_yaml(source)
    page = _choose_page(config_yaml)
    if settings.assessment and page != LAND_COVER_PAGE:
        raise InputError(f"assessment adds intervals to yearly class maps, and {source} has none.")
    assessments = [Path(settings.assessment).expanduser()] if settings.assessment else []

    # A page that is written into the run's own folder leaves that run's config in place.
    is_in_place = output_folder(REPORT, settings).resolve() == source.resolve()
    config_name = "report.yaml" if is_in_place else "config.yaml"
    with run_folder(REPORT, settings, [REPORT_FILE], config_name) as folder:
        write_run_page(folder, page, source, config_yaml, assessments)
    RunResult(folder.parent).announce()


def _choose_page(config_yaml: str) -> ReportPage:
    """Return the page of the command that a config.yaml names. Any other folder holds maps."""
    command = COMMANDS.get(str(parse_config(config_yaml).get("command")))
    return command.page if command and command.page else LAND_COVER_PAGE
