"""Yearly maps of tree plantations and natural forest from satellite time series."""
