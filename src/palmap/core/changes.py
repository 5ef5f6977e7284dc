"""What can become of forest between two years. The index is twice the earlier plus the later."""

CHANGES = "stable non-forest", "regrowth", "loss", "stable forest"
WITH_PLANTATIONS = *CHANGES, "forest to plantation", "other plantation"
