# @package _global_
# The default: PALM's classifiers, and in place of its HMM a model of histories, which dates each
# clearing and planting. docs/histories.md explains it.
history:
  enabled: true
