"""Active learning: carrying a model to a new region with few labels (Hamrouni and others)."""
