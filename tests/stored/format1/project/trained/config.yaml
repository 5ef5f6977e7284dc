format_version: 1
command: train
palmap_version: 0.1.0
device: auto
memory: null
seed: 0
model:
  encoder: dbn
  ensemble: pairwise
  hidden:
  - 8
  - 4
  options: {}
  committee: []
  whiten: true
  noise: 0.4
  date_dropout: 0.5
  shift_days: 16
  balance: 0.5
  label_smoothing: 0.0
pretrain:
  enabled: true
  epochs: 1
  learning_rate: 0.002
  gibbs_steps: 1
  masked_share: 0.3
  unlabelled: 20000
trainer:
  max_epochs: 2
  patience: 10
  refit_epochs: 0
  batch_size: 128
  learning_rate: 0.02
  weight_decay: 0.01
  validation_share: 0.15
  split: block
  calibrate: true
  devices: 1
  mixed_precision: false
filter:
  enabled: true
hmm:
  enabled: true
  fit: null
  method: baum_welch
  iterations: 3
  stay: 0.9
  accuracy: 0.9
  anchor: null
crf:
  enabled: null
  end_to_end: false
  epochs: 15
  learning_rate: 0.05
  label_error: 0.05
  forbidden: []
species:
  enabled: true
block:
  size: null
out: trained
overwrite: false
checkpoint: null
objective: macro_f1
data:
  path: cube
  dates: null
  year_start: null
  scale: null
  check_scale: true
  folds: null
  bands: null
  day_first: null
  min_coverage: 0.75
  swap_coordinates: false
  offset: null
  nodata: []
  valid_range: null
  band_names: null
  step_days: null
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
  plantation_map: null
  plantation_year: null
  purity: 0.9
  evi_tolerance: 0.05
  per_type: 2000
  unlabelled_pixels: 8000
  seed: 0
legend:
  path: null
  classes:
    plantation:
    - oil palm
    - rubber
    forest:
    - forest
    other:
    - grass
  rest: null
  ignore: []
  codes: {}
  plantation: null
  sieve: null
  bare_soil:
  - grass
  species: {}
logger:
  kind: csv
  project: palmap
  entity: null
  group: null
  name: null
  offline: false
cache:
  enabled: true
  path: null
  size: 20GB
