"""Drawing a sample from a map."""
