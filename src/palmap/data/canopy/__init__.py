"""The evidence of change that `predict`, `age` and `forest` share.

index    one value a year that falls when trees are felled, such as the median NBR
shifts   what drought or a new sensor adds to that value across a region
record   each year's value beside those before it
"""
