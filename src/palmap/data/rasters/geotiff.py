"""The names of `opening` and `cog`, under one import path."""

from palmap.data.rasters.cog import LEGEND_TAG, OutputBands, write_geographic, write_raster
from palmap.data.rasters.opening import grid_of, open_raster, read_downsampled, validated_grid

__all__ = [
    "LEGEND_TAG",
    "OutputBands",
    "grid_of",
    "open_raster",
    "read_downsampled",
    "validated_grid",
    "write_geographic",
    "write_raster",
]
