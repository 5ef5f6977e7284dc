"""The Lightning data modules, and the batches that they make for each kind of module."""
