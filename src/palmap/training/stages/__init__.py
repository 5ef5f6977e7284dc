"""Runs each stage of training: its batches, its Lightning module, and its trainer."""
