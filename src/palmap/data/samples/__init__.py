"""Training samples: which pixel-years to read, their extraction, their cache and their splits.

`cache.extract_to_cache` is the way in. It calls `training_sources.extract_training_set`, which
plans the pixel-years (`map_samples`, `shape_samples`) and reads them (`extraction`).
"""
