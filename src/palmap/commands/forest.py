"""`palmap forest`."""

from palmap.methods.forest_change.pipeline import run

__all__ = ["run"]
