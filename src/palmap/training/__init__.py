"""Trains models: the stages' order, Lightning's trainer, DDP, resuming, tracking and sweeps."""
