"""The classes of forest change between two years, which `forest` maps and `sample` samples.

A class's index is 2 * (forest in the earlier year) + (forest in the later year).
"""

CHANGE_CLASSES = "stable non-forest", "regrowth", "loss", "stable forest"
CHANGE_CLASSES_WITH_PLANTATIONS = *CHANGE_CLASSES, "forest to plantation", "other plantation"
