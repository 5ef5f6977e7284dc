"""What a method's pipeline hands back to the command or the script that called it."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from palmap.core.errors import Incomplete

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class RunResult:
    """A run whose files are in place.

    Attributes:
        out: The output folder.
        summary: The main results, as lines for the user.
        incomplete: If `on_error=skip` left something out, the message that says what.
    """

    out: Path
    summary: Sequence[str] = ()
    incomplete: str | None = None

    def log_summary(self) -> None:
        for line in self.summary:
            log.info("%s", line)

    def announce(self) -> None:
        """Log the summary and the output folder, and raise `Incomplete` if the run is that."""
        self.log_summary()
        log.info("Wrote %s", self.out)
        if self.incomplete:
            raise Incomplete(self.incomplete)
