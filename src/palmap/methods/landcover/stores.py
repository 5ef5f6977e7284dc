"""The names of the stores that post-processing fills for each tile.

A name is also that of the store's folder, and of the raster that is written from it.
"""

from palmap.engine.store import BlockStore

# The stores of one tile, by name.
TileStores = dict[str, BlockStore]

# The stages: class indices before the final ones, with a layer a year.
ENSEMBLE_STAGE = "ensemble"  # the votes before the bare-soil filter
FILTERED_STAGE = "filtered"  # and after it
SMOOTHED_STAGE = "smoothed"  # what the sieve starts from
HMM_STAGE = "hmm"  # the HMM's maps, where the CRF's go on to the sieve
CRF_STAGE = "crf"  # and the reverse
STAGES = (ENSEMBLE_STAGE, FILTERED_STAGE, SMOOTHED_STAGE, HMM_STAGE, CRF_STAGE)

# The products.
CLASSES = "classes"
PROBABILITIES = "probabilities"  # a layer for each year and class
CONVERSION_YEAR = "conversion_year"  # a single layer
SPECIES = "species"
PRODUCTS = (CLASSES, PROBABILITIES, CONVERSION_YEAR, SPECIES)

# The class that each pixel takes if the sieve removes it. It is not written as a raster.
REPLACEMENT_CLASSES = "other"


def smoothed_maps(stores: dict[str, TileStores]) -> dict[str, BlockStore]:
    """Return each tile's classes before the sieve, by the tile's name."""
    return {tile_name: tile_stores[SMOOTHED_STAGE] for tile_name, tile_stores in stores.items()}
