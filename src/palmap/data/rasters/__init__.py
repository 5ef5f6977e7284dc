"""Raster files wherever they lie: their headers, their stored numbers, and writing COGs."""
