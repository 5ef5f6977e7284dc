format_version: 1
command: sample
palmap_version: 0.1.0
device: auto
seed: 0
design: null
size: 30
allocation: equal
min_per_stratum: null
unit: 1
goal:
  accuracy: 0.85
  half_width: 0.05
  users_accuracy: {}
change:
  start: null
  end: null
  forest:
  - forest
compare:
  broad: null
  strict: null
  classes:
  - plantation
  broad_classes: null
  strict_classes: null
mills:
  path: null
  layer: null
  crs: null
  radius_m: 5000.0
  size: 1000
out: design
overwrite: false
legend:
  path: null
  classes: {}
  rest: null
  ignore: []
  codes: {}
maps:
  path: mapped
  first_year: null
  year: null
