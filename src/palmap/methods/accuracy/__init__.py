"""Map accuracy and class areas, with confidence intervals, from a probability sample.

Start at pipeline.py. `sampling` draws the sample from a map, and `estimation` turns its reference
labels into estimates. design_file.py carries the sampling design from the one to the other.
"""
