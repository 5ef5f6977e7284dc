# @package _global_
# The set-up of Hamrouni and others, for `palmap adapt`. They also have grid_search=true.
defaults:
  - override /data: sentinel2
  - override /model: random_forest

strategy: [margin, entropy, random]
repeats: 30
balanced: true
holdout:
  source: 0.5
