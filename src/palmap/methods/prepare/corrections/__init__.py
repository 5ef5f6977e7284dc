"""The numerics of each correction, as functions on arrays."""
