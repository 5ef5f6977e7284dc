# Attention that is small enough to run on every pixel of a patch, as a spatial model needs.
defaults:
  - ltae
  - _self_

hidden: [48, 32]
options: {dropout: 0.0}
# Crops differ in their timing, which so small a network loses under heavy augmentation.
noise: 0.2
date_dropout: 0.15
shift_days: 0
