"""Training samples: which pixel-years to read, their cache, and their splits."""
