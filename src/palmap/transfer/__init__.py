"""Carries a model to a new region with few labels, by active learning."""
