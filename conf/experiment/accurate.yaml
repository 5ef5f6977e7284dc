# @package _global_
# The most accurate recipe that we know. docs/benchmarks.md says how it was chosen.
defaults:
  - override /model: mixed

pretrain:
  enabled: false
trainer:
  # A small spatial validation split stops training too early, so it only calibrates.
  patience: null
  scale_epochs: true
  max_epochs: 8
  refit_epochs: 7
  batch_size: 64
  learning_rate: 0.02
  weight_decay: 0.15
distil:
  enabled: true
