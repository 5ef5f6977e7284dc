"""The two functions of training that the demos call."""

from palmap.methods.landcover.training.run import check, train

__all__ = ["check", "train"]
