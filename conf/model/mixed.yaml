# The mean of four classifiers of different kinds, which err in different ways.
defaults:
  - ltae
  - _self_

hidden: [32, 32, 64]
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
