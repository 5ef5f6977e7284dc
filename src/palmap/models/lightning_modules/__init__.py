"""The Lightning modules: the loss and the optimiser of each stage of training.

`palmap.training.stages` makes their batches and runs them. Prediction imports nothing from here.
"""
