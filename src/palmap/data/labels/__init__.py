"""Labelled points, polygons and maps, and the legend that turns labels into classes."""
