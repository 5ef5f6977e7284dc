format_version: 1
command: query
palmap_version: 0.1.0
device: auto
memory: null
seed: 0
model:
  encoder: dbn
  ensemble: pairwise
  hidden: null
  options: {}
  committee: []
  whiten: true
  noise: 0.4
  date_dropout: 0.5
  shift_days: 16
  balance: 0.5
  label_smoothing: 0.0
trainer:
  max_epochs: 60
  patience: 10
  refit_epochs: 0
  batch_size: 128
  learning_rate: 0.003
  weight_decay: 0.01
  validation_share: 0.15
  split: block
  calibrate: true
  mixed_precision: false
hmm:
  stay: 0.9
  accuracy: 0.9
executor: local
workers: null
block:
  size: null
dask:
  scheduler: null
  timeout: 300.0
strategy: null
batch: 4
round_epochs: 1
min_distance_m: 150.0
year: null
source:
  path: null
  labels: null
  scale: null
out: field
overwrite: false
checkpoint: trained/model
data:
  path: cube
  dates: null
  year_start: 1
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
  column: null
  layer: null
  crs: null
  purity: 0.9
  per_type: 2000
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
