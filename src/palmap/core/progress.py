"""Progress of long work: a bar on a terminal, and plain lines in a log file."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_LINES = 10
_SECONDS_WORTH_A_LINE = 2


@contextmanager
def progress(title: str | None, total: int, bar: bool = True) -> Iterator[Callable[[], None]]:
    """Show the progress of some work, and yield the function to call after each step of it.

    Args:
        title: What the work is. None shows nothing.
        total: The number of steps.
        bar: False for work whose steps show bars of their own.
    """
    if title is None:
        yield lambda: None
        return
    started = time.monotonic()
    if bar and sys.stderr.isatty() and log.isEnabledFor(logging.INFO):
        with _progress_bar(title, total) as advance:
            yield advance
    else:
        yield _progress_lines(title, total, started)
    seconds = time.monotonic() - started
    if seconds >= _SECONDS_WORTH_A_LINE:
        log.info("%s: done in %.1f s", title, seconds)


@contextmanager
def _progress_bar(title: str, total: int) -> Iterator[Callable[[], None]]:
    import rich.progress  # slow to import
    from rich.console import Console

    with rich.progress.Progress(
        rich.progress.TextColumn("{task.description}", markup=False),
        rich.progress.BarColumn(),
        rich.progress.TaskProgressColumn(),
        rich.progress.TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
    ) as display:
        task = display.add_task(title, total=total)
        yield lambda: display.advance(task)


def _progress_lines(title: str, total: int, started: float) -> Callable[[], None]:
    steps_done = 0
    last_logged = started

    def advance() -> None:
        nonlocal steps_done, last_logged
        steps_done += 1
        now = time.monotonic()
        if now - last_logged >= _SECONDS_BETWEEN_LINES and steps_done < total:
            seconds_left = (now - started) * (total - steps_done) / steps_done
            log.info("%s: %d of %d, about %.0f s left", title, steps_done, total, seconds_left)
            last_logged = now

    return advance
