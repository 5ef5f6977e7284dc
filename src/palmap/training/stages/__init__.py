"""The stages of training. Each module picks its samples, makes its batches, and fits its part."""
