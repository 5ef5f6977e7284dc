format_version: 1
command: forest
palmap_version: 0.1.0
device: auto
memory: null
seed: 0
executor: local
workers: null
on_error: stop
block:
  size: null
dask:
  scheduler: null
  timeout: 300.0
season: null
composite: median
geographic: false
base:
  forest:
  - forest
  year: null
  others: []
  indices: 3
thresholds:
  path: null
subzones:
  path: null
matching:
  to: base
  regions: null
cpn:
  change: 0.06
  accuracy: 0.88
  by_year: {}
  pooling: 0.7
  potts: 0.1
  iterations: 2
masks:
  wetland: null
  teak: null
out: monitored
overwrite: false
data:
  path: cube
  dates: null
  year_start: null
  scale: null
  bands: null
  day_first: null
  swap_coordinates: false
  offset: null
  nodata: []
  valid_range: null
  band_names: null
  start: null
  end: null
  bbox: null
  area: null
  mosaic: false
  crs: null
  resolution: null
  grid: null
  collection: null
  max_cloud: 100.0
  retries: 5
  sign: null
labels:
  path: points.csv
  column: null
  layer: null
  crs: null
maps:
  path: null
  first_year: null
  scale: null
plantations:
  path: mapped
  classes: null
zones:
  path: null
  column: null
  layer: null
  crs: null
