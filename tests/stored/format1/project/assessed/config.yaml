format_version: 1
command: assess
palmap_version: 0.1.0
device: auto
seed: 0
design: null
unit: 1
post_stratify: true
change:
  start: null
  end: null
  forest:
  - forest
compare:
  classes:
  - plantation
samples:
  path: design/samples.csv
  column: null
  layer: null
  crs: null
strata:
  path: null
  unit_ha: null
out: assessed
overwrite: false
data:
  swap_coordinates: false
legend:
  path: null
  classes: {}
  rest: null
  ignore: []
  codes: {}
maps:
  path: null
  first_year: null
  year: null
zones:
  path: zones.geojson
  column: null
  layer: null
  crs: null
