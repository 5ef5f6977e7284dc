"""Readers and writers. Above this package, values are physical and NaN marks a gap."""
