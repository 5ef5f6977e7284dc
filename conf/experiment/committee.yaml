# @package _global_
# Seven classifiers with a fixed number of epochs, which `accurate` meant in the first release.
defaults:
  - override /model: committee

pretrain:
  enabled: false
trainer:
  # A small spatial validation split stops training too early, so it only calibrates.
  patience: null
  max_epochs: 8
  refit_epochs: 7
  batch_size: 64
  learning_rate: 0.02
  weight_decay: 0.15
