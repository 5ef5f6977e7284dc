"""`palmap demo`."""

from palmap.simulation.demos.pipeline import run

__all__ = ["run"]
