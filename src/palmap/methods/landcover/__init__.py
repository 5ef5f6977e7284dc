"""PALM (Remote Sensing 2020, 12, 636): yearly maps of plantation, forest and other land.

Start at `pipeline`, whose `train`, `predict` and `smooth` list the method's steps. Section numbers
in this package are the paper's, and docs/method.md explains the method.
"""
