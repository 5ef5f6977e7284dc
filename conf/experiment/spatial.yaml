# @package _global_
# A light U-TAE: attention over each pixel's dates, and then convolutions over its neighbours.
# docs/training.md explains it.
defaults:
  - override /model: ltae

model:
  # Every pixel of a patch runs through the temporal encoder, so that is kept small.
  hidden: [32, 32]
  options: {heads: 4, dropout: 0.0}
  shift_days: 0
pretrain:
  enabled: false
trainer:
  max_epochs: 20
  learning_rate: 0.01
  weight_decay: 0.05
# The filter sees one pixel at a time, and would undo what the neighbours tell.
filter:
  enabled: false
spatial:
  enabled: true
