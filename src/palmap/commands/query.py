"""`palmap query`."""

from palmap.methods.active_learning.querying import run

__all__ = ["run"]
