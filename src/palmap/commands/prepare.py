"""`palmap prepare`."""

from palmap.methods.prepare.pipeline import run

__all__ = ["run"]
