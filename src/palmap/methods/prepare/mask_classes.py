"""The classes of a scene's mask. In the raster, the class with index `i` has the code `i + 1`."""

from palmap.core.legend import colours_for

NAMES = (
    "clear land",
    "water",
    "cloud",
    "cloud shadow",
    "buffer",
    "quality layer",
    "terrain shadow",
    "added",
)
# The indices of NAMES. The classes up to WATER are clear, and all later ones are masked.
CLEAR_LAND, WATER, CLOUD, CLOUD_SHADOW, BUFFER, QUALITY_LAYER, TERRAIN_SHADOW, ADDED = range(8)

_FIXED_COLOURS = {
    "clear land": "#d9d4c7",
    "cloud": "#f0e442",
    "cloud shadow": "#332288",
    "buffer": "#999999",
}
NAME_BY_CODE = dict(enumerate(NAMES, 1))
COLOUR_BY_CODE = dict(enumerate(colours_for(NAMES, fixed=_FIXED_COLOURS), 1))
