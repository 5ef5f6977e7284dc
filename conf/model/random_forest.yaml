# A random forest as the poplar paper has it: the bands are not whitened, nor the classes weighted.
defaults:
  - forest
  - _self_

whiten: false
balance: 0
options:
  trees: 100
