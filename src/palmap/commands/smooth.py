"""`palmap smooth`."""

from palmap.methods.landcover.smoothing import run

__all__ = ["run"]
