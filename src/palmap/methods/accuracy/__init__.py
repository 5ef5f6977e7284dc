"""Accuracy and area from a probability sample."""
