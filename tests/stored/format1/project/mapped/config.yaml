format_version: 1
command: predict
palmap_version: 0.1.0
device: auto
memory: null
seed: 0
filter:
  enabled: true
hmm:
  enabled: true
  path: null
  fit: null
  method: baum_welch
  iterations: 50
  anchor: null
crf:
  enabled: null
  forbidden: []
  neighbourhood: 0.0
  iterations: 3
species:
  enabled: true
executor: local
workers: null
on_error: stop
block:
  size: null
dask:
  scheduler: null
  timeout: 300.0
out: mapped
overwrite: false
checkpoint: trained/model
keep_stages: false
verify: false
precision: float32
data:
  path: cube
  dates: null
  year_start: null
  scale: null
  check_scale: true
  day_first: null
  min_coverage: 0.75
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
  path: null
  plantation_map: null
  plantation_year: null
legend:
  path: null
  classes: {}
  rest: null
  ignore: []
  codes: {}
  plantation: null
  sieve: null
  bare_soil: []
  species: {}
evidence:
  path: null
  keep: true
sieve:
  enabled: true
  min_pixels: 4
  min_ha: null
  classes: null
  connectivity: 8
  keep_growing: false
