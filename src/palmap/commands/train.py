"""`palmap train`."""

from palmap.methods.landcover.training_run import check, run

__all__ = ["check", "run"]
