format_version: 1
command: smooth
palmap_version: 0.1.0
device: auto
memory: null
seed: 0
hmm:
  enabled: true
  path: mapped/hmm.json
  fit: null
  method: baum_welch
  iterations: 50
  stay: 0.9
  accuracy: 0.9
  anchor: null
executor: local
workers: null
on_error: stop
block:
  size: null
dask:
  scheduler: null
  timeout: 300.0
out: smoothed
overwrite: false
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
maps:
  path: yearly.tif
  first_year: null
sieve:
  enabled: false
  min_pixels: null
  min_ha: null
  classes: null
  connectivity: 8
  keep_growing: false
