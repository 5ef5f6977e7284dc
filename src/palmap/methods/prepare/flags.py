"""The bits that describe each pixel of a scene while it is prepared. They share one uint8."""

import numpy as np

# Set as the scene is read.
QA_CLOUD = 1 << 0  # the product's quality layer marks it as cloud or shadow
FAULTY = 1 << 1  # saturated, or otherwise unusable

# Set as the scene is corrected.
OBSERVED = 1 << 2  # every output band has a value
CERTAIN_CLOUD = 1 << 3
POSSIBLE_CLOUD = 1 << 4
DARK = 1 << 5  # dark enough to be the shadow of a cloud
WATER = 1 << 6
UNLIT = 1 << 7  # in the true shadow of the terrain


def has_flag(flags: np.ndarray, bits: int) -> np.ndarray:
    """Tell which pixels have any of some bits set."""
    return (flags & bits) > 0
