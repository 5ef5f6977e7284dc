"""Shows palmap's messages on standard error."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()


@contextmanager
def log_to_stderr() -> Iterator[None]:
    """It may be nested: a sweep's job does not know whether it has a process of its own."""
    log, handler = logging.getLogger("palmap"), logging.StreamHandler()
    handler.setFormatter(_Formatter())
    if not any(isinstance(other.formatter, _Formatter) for other in log.handlers):
        log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
