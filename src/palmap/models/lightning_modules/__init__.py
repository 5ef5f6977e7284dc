"""The Lightning modules, one for each stage of training."""
