"""`palmap adapt`."""

from palmap.methods.active_learning.pipeline import check, run

__all__ = ["check", "run"]
