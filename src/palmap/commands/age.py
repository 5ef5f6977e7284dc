"""`palmap age`."""

from palmap.methods.age.pipeline import run

__all__ = ["run"]
