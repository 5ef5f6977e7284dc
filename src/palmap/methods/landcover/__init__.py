"""PALM: yearly land cover maps from a trained model."""
