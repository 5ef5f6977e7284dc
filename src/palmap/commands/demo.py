"""`palmap demo`: maps a simulated landscape, and scores the maps against its truth."""

import logging

from palmap.report.run_page import REPORT_FILE
from palmap.simulation.demos.pipeline import run_demo
from palmap.simulation.settings import DemoSettings

log = logging.getLogger(__name__)


def run(settings: DemoSettings) -> None:
    """Run the demo, and say where its page is."""
    result = run_demo(settings)
    result.announce()
    log.info("Open %s", result.out / REPORT_FILE)
