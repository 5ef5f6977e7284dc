"""What can become of forest between two years. The index is twice the earlier plus the later."""

CHANGE_CLASSES = "stable non-forest", "regrowth", "loss", "stable forest"
CHANGE_CLASSES_WITH_PLANTATIONS = *CHANGE_CLASSES, "forest to plantation", "other plantation"
