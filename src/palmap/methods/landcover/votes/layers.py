"""The layers of a year's store of votes. Each is uint8, and MISSING where a pixel is unobserved.

The maps given to `smooth` have only the first.
"""

SYMBOL_LAYER = 0  # the vote after the bare-soil filter, or "unknown"; the HMM observes this
BEST_LAYER = 1  # the same, with ties resolved
ENSEMBLE_LAYER = 2  # the best class before the filter
SPECIES_LAYER = 3  # the likeliest species; MISSING also where none was needed
# Only under a reduced precision, and at the pixels that were classified in float32 too:
CHANGED_LAYER = 4  # 1 if the two best classes differ, else 0
