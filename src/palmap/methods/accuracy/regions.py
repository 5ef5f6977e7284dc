"""The difference regions by which three plantation maps are compared (PALM, section 3.2).

A *pattern* says which of the PRODUCTS show plantation at a place: "101" is the first and the last.
"""

# In the paper: PALM; the Tree Plantation map, which misses little; and RSPO's, which errs little.
PRODUCTS = "map", "broad", "strict"

# The regions over which each product's user's accuracy is averaged.
REGIONS_OF_PRODUCT = {
    "map": ("R0", "R1", "R3"),
    "broad": ("R0", "R1", "R2"),
    "strict": ("R0", "R4"),
}

# Two more strata: the land that no product shows as plantation, and the sample around mills.
NO_REGION = "none"
MILL_STRATUM = "mills"

_REGION_OF_PATTERN = {
    "111": "R0",
    "110": "R1",
    "010": "R2",
    "100": "R3",
    "101": "R3",
    "001": "R4",
    "011": "R4",
}


def region_of_pattern(pattern: str) -> str:
    """Return the difference region of a pattern such as "101", or NO_REGION for "000"."""
    return _REGION_OF_PATTERN.get(pattern, NO_REGION)
