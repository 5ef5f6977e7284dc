"""Estimating accuracy and area from a labelled sample."""
