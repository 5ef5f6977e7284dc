"""Progress of long work: a bar on a terminal, and plain lines in a log file."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

log = logging.getLogger(__name__)
_SECONDS_BETWEEN_LINES, _SECONDS_WORTH_A_LINE = 10, 2


@contextmanager
def progress(title: str | None, total: int, bar: bool = True) -> Iterator[Callable[[], None]]:
    """Yield a function to call after each of `total` steps. Without a title it is silent.

    Args:
        bar: False for work whose steps show bars of their own.
    """
    if title is None:
        yield lambda: None
        return
    started = time.monotonic()
    if bar and sys.stderr.isatty() and log.isEnabledFor(logging.INFO):
        from rich import progress as bars  # slow to import
        from rich.console import Console

        name = bars.TextColumn("{task.description}", markup=False)
        columns = name, bars.BarColumn(), bars.TaskProgressColumn(), bars.TimeRemainingColumn()
        with bars.Progress(*columns, console=Console(stderr=True), transient=True) as live:
            task = live.add_task(title, total=total)
            yield lambda: live.advance(task)
    else:
        done, shown = 0, started

        def advance() -> None:
            nonlocal done, shown
            done, now = done + 1, time.monotonic()
            if now - shown >= _SECONDS_BETWEEN_LINES and done < total:
                left, shown = (now - started) * (total - done) / done, now
                log.info("%s: %d of %d, about %.0f s left", title, done, total, left)

        yield advance
    if (seconds := time.monotonic() - started) >= _SECONDS_WORTH_A_LINE:
        log.info("%s: done in %.1f s", title, seconds)
