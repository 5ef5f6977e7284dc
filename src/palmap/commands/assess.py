"""`palmap assess`."""

from palmap.methods.accuracy.pipeline import run

__all__ = ["run"]
