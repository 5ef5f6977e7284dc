"""`palmap inspect`."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from palmap.core.errors import InputError
from palmap.data.imagery.discovery import discover_scenes
from palmap.data.inspection import describe_imagery, describe_table
from palmap.engine.settings import RunSettings


def run(config: RunSettings) -> None:
    with _collected_warnings() as warned:
        found = discover_scenes(config.data)
        if isinstance(found, Path):
            from palmap.data.tables.series import read_series  # pandas is slow to import

            described = describe_table(read_series(found, config.data), config.data)
        else:
            described = describe_imagery(found, config.data, config.verify)
    problems, faults = [*warned, *described.problems], described.faults
    lines = described.lines
    if problems or faults:
        lines += ["problems:", *(f"  {problem}" for problem in (*faults, *problems))]
    else:
        lines.append("problems: none")
    print("\n".join(lines))
    if faults:
        more = f" {len(faults) - 1} more cannot be read either, and are listed above."
        raise InputError(faults[0] + (more if faults[1:] else ""))


@contextmanager
def _collected_warnings() -> Iterator[list[str]]:
    """Gather the readers' warnings, so that they can stand among the problems."""
    warned: list[str] = []

    def passes(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            warned.append(record.getMessage())
        return record.levelno < logging.WARNING

    handlers = logging.getLogger("palmap").handlers
    for handler in handlers:
        handler.addFilter(passes)
    try:
        yield warned
    finally:
        for handler in handlers:
            handler.removeFilter(passes)
