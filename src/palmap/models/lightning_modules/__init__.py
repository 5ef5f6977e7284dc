"""The Lightning modules: the loss, the optimiser and the metrics of each stage of training.

Each module's file also defines its batches, which `palmap.training.data_modules` makes. Prediction
imports nothing from here.
"""
