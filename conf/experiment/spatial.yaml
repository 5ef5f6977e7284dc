# @package _global_
# A light U-TAE: attention over each pixel's dates, and then convolutions over its neighbours.
# docs/training.md explains it.
defaults:
  - override /model: light_ltae

pretrain:
  enabled: false
trainer:
  max_epochs: 20
  # With few labels, the places that were held out may be all that a class has of some kind.
  refit_epochs: 3
  learning_rate: 0.01
  weight_decay: 0.05
# The filter sees one pixel at a time, and would undo what the neighbours tell.
filter:
  enabled: false
spatial:
  enabled: true
