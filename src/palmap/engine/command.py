"""The description of a command: its name, its help, its keys and its report."""

from dataclasses import asdict
from typing import Any, NamedTuple

from palmap.data.settings import DataSettings
from palmap.engine.settings import RunSettings

# The `data` keys that say which imagery or table to read, and how its numbers are stored.
READING_KEYS = " ".join(
    f"data.{key}"
    for key in asdict(DataSettings())
    if key not in ("check_scale", "folds", "bands", "min_coverage", "step_days")
)
# The keys that divide a job among workers.
JOB_KEYS = "executor workers on_error block dask"

_GROUPS_OF_EVERY_COMMAND = "experiment", "launcher"


class ReportPage(NamedTuple):
    """How a command's output folder is drawn as report.html.

    Attributes:
        describe: The function that turns the folder into the page's parts, as "module:function".
            It is named and not imported, because matplotlib is slow to load.
    """

    title: str
    describe: str


class Command(NamedTuple):
    """All that must be known of a command before its code is imported.

    Attributes:
        summary: One line for `palmap --help`.
        example: Arguments with which it runs.
        settings: The dataclass that its pipeline takes.
        keys: The sections and the single keys of `settings` that it reads, separated by spaces.
            Any other key is refused. `--help` and config.yaml list the sections in this order,
            which also goes into the name of an unfinished run, so do not change it.
        lenient_sections: Those that may hold anything when a run from before them is replaced,
            because an experiment now sets them to keep its old meaning.
    """

    name: str
    summary: str
    example: str
    settings: type[RunSettings]
    keys: str
    page: ReportPage | None = None
    lenient_sections: tuple[str, ...] = ()

    def reads(self, key: str) -> bool:
        """Tell whether the command reads a dotted key, or any key under it."""
        return any(
            f"{key}.".startswith(f"{listed}.") or listed.startswith(f"{key}.")
            for listed in (*self.keys.split(), *_GROUPS_OF_EVERY_COMMAND)
        )

    def values_read(self, settings: RunSettings) -> dict[str, Any]:
        """Return the keys that the command reads with their values, as nested dicts."""
        values = asdict(settings)
        sections = (key.partition(".")[0] for key in self.keys.split())
        selected = {section: values[section] for section in sections if section in values}
        for section, content in selected.items():
            if isinstance(content, dict):
                selected[section] = {
                    key: value for key, value in content.items() if self.reads(f"{section}.{key}")
                }
        return selected
