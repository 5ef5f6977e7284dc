"""Simulated landscapes, what sensors see of them, and the demos."""
