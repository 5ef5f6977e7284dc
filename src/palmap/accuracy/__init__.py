"""Sampling designs, and the estimators of accuracy and area. Nothing here imports torch."""
