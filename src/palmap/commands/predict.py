"""`palmap predict`."""

from palmap.methods.landcover.pipeline import run

__all__ = ["run"]
