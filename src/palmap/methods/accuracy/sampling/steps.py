"""Re-exports `draw_sample` from the pipeline, for the demos."""

from palmap.methods.accuracy.pipeline import draw_sample

__all__ = ["draw_sample"]
