"""`palmap demo`."""

import logging

from palmap.simulation.demos.pipeline import run_demo
from palmap.simulation.settings import DemoSettings

log = logging.getLogger(__name__)


def run(settings: DemoSettings) -> None:
    result = run_demo(settings)
    result.announce()
    log.info("Open %s", result.out / "report.html")
