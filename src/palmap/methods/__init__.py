"""One package for each method, with its settings, pipeline, report and numerics."""
