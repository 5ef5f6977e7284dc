"""What `predict` does with a model of histories, which itself is in `palmap.models.history`."""
