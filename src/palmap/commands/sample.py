"""`palmap sample`."""

from palmap.methods.accuracy.sampling.steps import run

__all__ = ["run"]
