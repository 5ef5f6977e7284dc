# @package _global_
# The most accurate recipe that we know. docs/benchmarks.md says how it was chosen.
defaults:
  - override /model: ltae

model:
  hidden: [32, 32, 64]
  # Classifiers of four kinds, which err in different ways.
  committee:
    # Crops differ in their timing, which heavy augmentation would blur for every member.
    - encoder: tempcnn
      options: {kernel: 5, dropout: 0.3, unwhiten: true}
      noise: 0.15
      date_dropout: 0.1
      shift_days: 0
    - encoder: extra_trees
      options: {intervals: true}
    - kernel
  balance: 0.55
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
