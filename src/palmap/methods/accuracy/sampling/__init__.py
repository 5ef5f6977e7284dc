"""Drawing a probability sample from a map.

A table of `units` has a row a sampling unit: its tile, its row and col in that tile's grid of
units, and, once that is known, its stratum.
"""
