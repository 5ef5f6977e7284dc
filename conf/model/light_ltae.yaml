# Attention that is small enough to run on every pixel of a patch, as a spatial model needs.
defaults:
  - ltae
  - _self_

hidden: [32, 32]
options: {heads: 4, dropout: 0.0}
shift_days: 0
