"""Runs work over blocks within a memory budget, and keeps run folders. It knows no method."""
