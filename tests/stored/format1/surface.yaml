# The public surface of release 6552f1c, generated from it. Later releases may only add to it.
exit_statuses: {done: 0, machine_failed: 1, bad_input: 2, incomplete: 3, stopped: 130}

# A key has the same default in every command.
defaults:
  allocation: proportional
  assessment: null
  balanced: false
  batch: 10
  budget: 1000
  checkpoint: null
  composite: median
  design: null
  device: auto
  executor: local
  full: false
  geographic: false
  grid_search: false
  keep_stages: false
  memory: null
  method: likelihood
  min_distance_m: null
  min_per_stratum: null
  mixed: []
  objective: macro_f1
  objects: true
  on_error: stop
  out: null
  overwrite: false
  post_stratify: true
  precision: float32
  repeats: 10
  round_epochs: 2
  run: null
  season: null
  seed: 0
  size: null
  steps: null
  strategy: null
  unit: 1
  verify: false
  workers: null
  year: null
  base: {forest: [forest], year: null, others: [], indices: 3}
  block: {size: null}
  brdf: {zenith: null}
  cache: {enabled: true, path: null, size: 20GB}
  change: {start: null, end: null, forest: [forest]}
  clouds: {thresholds: medium, certain: null, possible: null, bare: null, colder: null, shadow: null,
    water: null, heights_m: [200.0, 8000.0], buffer: 3, qa: true, add: null, delete: null}
  compare: {broad: null, strict: null, classes: [plantation], broad_classes: null, strict_classes: null}
  cpn: {change: 0.06, accuracy: 0.88, by_year: {}, pooling: 0.7, potts: 0.1, iterations: 2}
  crf: {enabled: null, end_to_end: false, epochs: 15, learning_rate: 0.05, label_error: 0.05,
    forbidden: [], neighbourhood: 0.0, iterations: 3}
  dask: {scheduler: null, timeout: 300.0}
  data: {path: null, dates: null, year_start: null, scale: null, bands: null, day_first: null,
    min_coverage: 0.75, swap_coordinates: false, offset: null, nodata: [], valid_range: null,
    band_names: null, step_days: null, start: null, end: null, bbox: null, area: null, mosaic: false,
    crs: null, resolution: null, grid: null, collection: null, max_cloud: 100.0, retries: 5, sign: null,
    check_scale: true, folds: null}
  dem: {path: null}
  demo: {size: 160}
  evidence: {path: null, keep: true}
  filter: {enabled: true}
  goal: {accuracy: 0.85, half_width: 0.05, users_accuracy: {}}
  growth: {a: [0.18, 0.34], b: [0.21, 0.38], species: {}, bare: 0.4, spread: 0.03, min_probability: 0.3,
    calibrate: true}
  hmm: {enabled: true, path: null, fit: null, method: baum_welch, iterations: 50, stay: 0.9, accuracy: 0.9,
    anchor: null}
  holdout: {by: group, target: 0.5, source: 0.3}
  labels: {path: null, column: null, layer: null, crs: null, purity: 0.9, per_type: 2000, plantation_map: null,
    plantation_year: null, evi_tolerance: 0.05, unlabelled_pixels: 8000, seed: 0}
  legend: {path: null, classes: {}, rest: null, ignore: [], codes: {}, plantation: null, sieve: null,
    bare_soil: [], species: {}}
  logger: {kind: csv, project: palmap, entity: null, group: null, name: null, offline: false}
  maps: {path: null, first_year: null, scale: null, year: null}
  masks: {wetland: null, teak: null}
  matching: {to: base, regions: null}
  mills: {path: null, layer: null, crs: null, radius_m: 5000.0, size: 1000}
  model: {encoder: dbn, ensemble: pairwise, hidden: null, options: {}, committee: [], whiten: true,
    noise: 0.4, date_dropout: 0.5, shift_days: 16, balance: 0.5, label_smoothing: 0.0}
  mosaic: {order: []}
  plantations: {path: null, classes: null}
  plateau: {rounds: null, gain: 0.005}
  pretrain: {enabled: true, epochs: 10, learning_rate: 0.002, gibbs_steps: 1, masked_share: 0.3,
    unlabelled: 20000}
  reference: {path: null}
  register: {chip: 32, search: 10, correlation: 0.85, max_rms: 1.0, max_shift: 0.3}
  samples: {path: null, column: null, layer: null, crs: null}
  segments: {scale: 0.06, min_pixels: 8}
  select: {most: 4, min_gain: 0.01}
  sieve: {enabled: true, min_pixels: null, min_ha: null, classes: null, connectivity: 8, keep_growing: false}
  source: {path: null, labels: null, scale: null}
  species: {enabled: true}
  strata: {path: null, unit_ha: null}
  subzones: {path: null}
  sun: {elevation: null, azimuth: null}
  target: {path: null, labels: null, scale: null}
  terrain: {forest: null, c: {}}
  thresholds: {path: null}
  toa: {satellite: null, gains: null, biases: null}
  trainer: {max_epochs: 60, patience: 10, refit_epochs: 0, batch_size: 128, learning_rate: 0.003,
    weight_decay: 0.01, validation_share: 0.15, split: block, calibrate: true, devices: 1, mixed_precision: false}
  zones: {path: null, column: null, layer: null, crs: null}

# A section's name stands for all its keys above.
commands:
  demo:
    keys: [device, memory, seed, model, pretrain, trainer, filter, hmm, crf, species, block, out,
      overwrite, full, sieve, logger, demo]
    groups: [experiment, launcher, logger, model, trainer]
  inspect:
    keys: [device, seed, out, overwrite, verify, data.path, data.dates, data.year_start, data.scale,
      data.bands, data.day_first, data.min_coverage, data.swap_coordinates, data.offset, data.nodata,
      data.valid_range, data.band_names, data.step_days, data.start, data.end, data.bbox, data.area,
      data.mosaic, data.crs, data.resolution, data.grid, data.collection, data.max_cloud, data.retries,
      data.sign]
    groups: [data, experiment, launcher]
  extract:
    keys: [device, seed, block, out, overwrite, data.path, data.dates, data.year_start, data.scale,
      data.bands, data.day_first, data.swap_coordinates, data.offset, data.nodata, data.valid_range,
      data.band_names, data.start, data.end, data.bbox, data.area, data.mosaic, data.crs, data.resolution,
      data.grid, data.collection, data.max_cloud, data.retries, data.sign, labels.path, labels.column,
      labels.layer, labels.crs, labels.purity, labels.per_type, legend]
    groups: [data, experiment, launcher, legend]
  train:
    keys: [device, memory, seed, model, pretrain, trainer, filter, hmm.enabled, hmm.fit, hmm.method,
      hmm.iterations, hmm.stay, hmm.accuracy, hmm.anchor, crf.enabled, crf.end_to_end, crf.epochs,
      crf.learning_rate, crf.label_error, crf.forbidden, species, block, out, overwrite, checkpoint,
      objective, data, labels, legend, logger, cache]
    groups: [data, experiment, launcher, legend, logger, model, sweeper, trainer]
  predict:
    keys: [device, memory, seed, filter, hmm.enabled, hmm.path, hmm.fit, hmm.method, hmm.iterations,
      hmm.anchor, crf.enabled, crf.forbidden, crf.neighbourhood, crf.iterations, species, executor,
      workers, on_error, block, dask, out, overwrite, checkpoint, keep_stages, verify, precision,
      data.path, data.dates, data.year_start, data.scale, data.check_scale, data.day_first, data.min_coverage,
      data.swap_coordinates, data.offset, data.nodata, data.valid_range, data.band_names, data.start,
      data.end, data.bbox, data.area, data.mosaic, data.crs, data.resolution, data.grid, data.collection,
      data.max_cloud, data.retries, data.sign, labels.path, labels.plantation_map, labels.plantation_year,
      legend, evidence, sieve]
    groups: [data, experiment, launcher, legend]
  smooth:
    keys: [device, memory, seed, hmm, executor, workers, on_error, block, dask, out, overwrite,
      labels.path, labels.plantation_map, labels.plantation_year, legend, maps.path, maps.first_year,
      sieve]
    groups: [experiment, launcher, legend]
  adapt:
    keys: [device, memory, seed, model, pretrain, trainer.max_epochs, trainer.patience, trainer.refit_epochs,
      trainer.batch_size, trainer.learning_rate, trainer.weight_decay, trainer.validation_share,
      trainer.split, trainer.calibrate, trainer.mixed_precision, hmm.stay, hmm.accuracy, block,
      strategy, budget, batch, repeats, round_epochs, mixed, balanced, grid_search, target, holdout,
      plateau, out, overwrite, objective, data.path, data.dates, data.year_start, data.scale,
      data.check_scale, data.bands, data.day_first, data.min_coverage, data.swap_coordinates,
      data.offset, data.nodata, data.valid_range, data.band_names, data.step_days, data.start,
      data.end, data.bbox, data.area, data.mosaic, data.crs, data.resolution, data.grid, data.collection,
      data.max_cloud, data.retries, data.sign, labels.path, labels.column, labels.layer, labels.crs,
      labels.purity, labels.per_type, legend]
    groups: [data, experiment, launcher, legend, model, trainer]
  query:
    keys: [device, memory, seed, model, trainer.max_epochs, trainer.patience, trainer.refit_epochs,
      trainer.batch_size, trainer.learning_rate, trainer.weight_decay, trainer.validation_share,
      trainer.split, trainer.calibrate, trainer.mixed_precision, hmm.stay, hmm.accuracy, executor,
      workers, block, dask, strategy, batch, round_epochs, min_distance_m, year, source, out,
      overwrite, checkpoint, data.path, data.dates, data.year_start, data.scale, data.check_scale,
      data.day_first, data.min_coverage, data.swap_coordinates, data.offset, data.nodata, data.valid_range,
      data.band_names, data.start, data.end, data.bbox, data.area, data.mosaic, data.crs, data.resolution,
      data.grid, data.collection, data.max_cloud, data.retries, data.sign, labels.path, labels.column,
      labels.layer, labels.crs, labels.purity, labels.per_type, legend]
    groups: [data, experiment, launcher, legend, model, trainer]
  age:
    keys: [device, memory, seed, executor, workers, on_error, block, dask, season, composite,
      method, objects, growth, segments, out, overwrite, data.path, data.dates, data.year_start,
      data.scale, data.day_first, data.swap_coordinates, data.offset, data.nodata, data.valid_range,
      data.band_names, data.start, data.end, data.bbox, data.area, data.mosaic, data.crs, data.resolution,
      data.grid, data.collection, data.max_cloud, data.retries, data.sign, labels.path, labels.column,
      labels.layer, labels.crs, plantations]
    groups: [data, experiment, launcher]
  forest:
    keys: [device, memory, seed, executor, workers, on_error, block, dask, season, composite,
      geographic, base, thresholds, subzones, matching, cpn, masks, out, overwrite, data.path,
      data.dates, data.year_start, data.scale, data.bands, data.day_first, data.swap_coordinates,
      data.offset, data.nodata, data.valid_range, data.band_names, data.start, data.end, data.bbox,
      data.area, data.mosaic, data.crs, data.resolution, data.grid, data.collection, data.max_cloud,
      data.retries, data.sign, labels.path, labels.column, labels.layer, labels.crs, maps.path,
      maps.first_year, maps.scale, plantations, zones]
    groups: [data, experiment, launcher]
  prepare:
    keys: [device, memory, seed, executor, workers, block, dask, season, steps, select, reference,
      register, sun, toa, brdf, dem, terrain, clouds, mosaic, out, overwrite, data.path, data.dates,
      data.year_start, data.scale, data.day_first, data.swap_coordinates, data.offset, data.nodata,
      data.valid_range, data.band_names, data.start, data.end, data.bbox, data.area, data.mosaic,
      data.crs, data.resolution, data.grid, data.collection, data.max_cloud, data.retries, data.sign]
    groups: [data, experiment, launcher]
  sample:
    keys: [device, seed, design, size, allocation, min_per_stratum, unit, goal, change, compare,
      mills, out, overwrite, legend.path, legend.classes, legend.rest, legend.ignore, legend.codes,
      maps.path, maps.first_year, maps.year]
    groups: [experiment, launcher, legend]
  assess:
    keys: [device, seed, design, unit, post_stratify, change, compare.classes, samples, strata,
      out, overwrite, data.swap_coordinates, legend.path, legend.classes, legend.rest, legend.ignore,
      legend.codes, maps.path, maps.first_year, maps.year, zones]
    groups: [data, experiment, launcher, legend]
  report:
    keys: [device, seed, out, overwrite, run, assessment]
    groups: [experiment, launcher]
  selftest:
    keys: [device, seed, out, overwrite]
    groups: [experiment, launcher]

groups:
  data: [landsat, modis, sentinel2]
  experiment: [accurate, lcca, palm, poplar, rubber]
  launcher: [local, slurm]
  legend: [labels, rspo]
  logger: [csv, wandb]
  model: [committee, dbn, dbn_softmax, forest, ltae, random_forest, tempcnn]
  sweeper: [optuna]
  trainer: [cpu, ddp, gpu]

# What choices change from the defaults.
choices:
  train experiment=palm model=dbn data=modis legend=labels trainer=cpu logger=csv: {device: cpu,
    data.bands: [blue, green, red, nir, nir2, swir1, swir2], data.step_days: 8}
  train model=dbn_softmax data=landsat trainer=gpu logger=wandb: {device: cuda, model.ensemble: softmax,
    trainer.mixed_precision: true, data.bands: [blue, green, red, nir, swir1, swir2], data.step_days: 16,
    logger.kind: wandb}
  train model=tempcnn data=sentinel2 trainer=ddp: {model.encoder: tempcnn, model.ensemble: softmax,
    model.noise: 0.3, model.date_dropout: 0.3, model.label_smoothing: 0.05, trainer.devices: -1,
    trainer.mixed_precision: true, data.bands: [blue, green, red, rededge1, rededge2, rededge3,
      nir, nir_narrow, swir1, swir2], data.step_days: 10}
  train model=ltae legend=rspo: {model.encoder: ltae, model.ensemble: softmax, model.noise: 0.3,
    model.date_dropout: 0.3, model.label_smoothing: 0.05, legend.classes.plantation: [Oil Palm
        Plantation, Timber Plantation, Rubber Plantation], legend.classes.forest: [Disturbed Upland
        Forest, Undisturbed Upland Forest, Undisturbed Swamp Forest], legend.classes.other: [
      Coastal Fish Pond, Dry Cultivated Land, Mixed Tree Crops, Rice Fields, Settlements, Mining,
      Upland Grassland, Upland Shrub land, Swamp Grassland, Swamp Shrub land, Water Bodies, Disturbed
        Mangrove, Disturbed Swamp Forest], legend.codes.1: Oil Palm Plantation, legend.codes.2: Timber
      Plantation, legend.codes.3: Rubber Plantation, legend.codes.4: Coastal Fish Pond, legend.codes.5: Dry
      Cultivated Land, legend.codes.6: Mixed Tree Crops, legend.codes.7: Rice Fields, legend.codes.8: Settlements,
    legend.codes.9: Mining, legend.codes.10: Upland Grassland, legend.codes.11: Upland Shrub land,
    legend.codes.12: Swamp Grassland, legend.codes.13: Swamp Shrub land, legend.codes.14: Water
      Bodies, legend.codes.15: Disturbed Mangrove, legend.codes.16: Disturbed Swamp Forest, legend.codes.17: Disturbed
      Upland Forest, legend.codes.18: Undisturbed Upland Forest, legend.codes.19: Undisturbed
      Swamp Forest, legend.plantation: plantation, legend.bare_soil: [Upland Grassland, Upland
        Shrub land, Swamp Grassland, Swamp Shrub land], legend.species.1: oil palm, legend.species.2: acacia,
    legend.species.3: rubber, legend.species.4: coconut palm}
  train model=forest: {model.encoder: forest, model.ensemble: softmax}
  train experiment=accurate: {model.encoder: ltae, model.ensemble: softmax, model.committee: [
      ltae, {encoder: tempcnn, options: {kernel: 5, dropout: 0.3}, noise: 0.15, date_dropout: 0.1,
        shift_days: 0}, {encoder: tempcnn, options: {kernel: 5, dropout: 0.3}, noise: 0.15, date_dropout: 0.1,
        shift_days: 0}, {encoder: tempcnn, options: {kernel: 5, dropout: 0.3}, noise: 0.15, date_dropout: 0.1,
        shift_days: 0}, extra_trees, extra_trees], model.noise: 0.3, model.date_dropout: 0.3,
    model.balance: 0.55, model.label_smoothing: 0.05, pretrain.enabled: false, trainer.max_epochs: 8,
    trainer.patience: null, trainer.refit_epochs: 7, trainer.batch_size: 64, trainer.learning_rate: 0.02,
    trainer.weight_decay: 0.15}
  adapt experiment=poplar: {model.encoder: forest, model.ensemble: softmax, model.options.trees: 100,
    model.whiten: false, model.balance: 0.0, strategy: [margin, entropy, random], repeats: 30,
    balanced: true, holdout.source: 0.5, data.bands: [blue, green, red, rededge1, rededge2, rededge3,
      nir, nir_narrow, swir1, swir2], data.step_days: 10}
  age experiment=rubber: {season: ['3', '4'], method: published}
  forest experiment=lcca: {cpn.pooling: 0.0, cpn.potts: 0.5, cpn.iterations: 4}

api:
  adapt: {positional: [data, target], keyword: [out, settings], defaults: {settings: null}}
  age: {positional: [data], keyword: [out, plantations, settings], defaults: {plantations: null,
      settings: null}}
  assess: {positional: [samples], keyword: [out, settings], defaults: {settings: null}}
  extract: {positional: [data, labels], keyword: [out, settings], defaults: {settings: null}}
  forest: {positional: [data, labels], keyword: [out, maps, plantations, settings], defaults: {
      data: null, labels: null, maps: null, plantations: null, settings: null}}
  predict: {positional: [checkpoint, data], keyword: [out, settings], defaults: {settings: null}}
  prepare: {positional: [data], keyword: [out, dem, reference, settings], defaults: {dem: null,
      reference: null, settings: null}}
  query: {positional: [checkpoint, data], keyword: [out, settings], defaults: {settings: null}}
  report: {positional: [run], keyword: [out, settings], defaults: {out: null, settings: null}}
  sample: {positional: [maps], keyword: [out, settings], defaults: {settings: null}}
  smooth: {positional: [maps], keyword: [out, settings], defaults: {settings: null}}
  train: {positional: [data, labels], keyword: [out, settings], defaults: {labels: null, settings: null}}
api_exceptions: [Incomplete, InputError]

datasets:
  Landsat: {positional: [paths], keyword: [transforms], defaults: {transforms: null}}
  Modis: {positional: [paths], keyword: [transforms], defaults: {transforms: null}}
  RasterStack: {positional: [paths], keyword: [transforms], defaults: {transforms: null}}
  Sentinel2: {positional: [paths], keyword: [transforms], defaults: {transforms: null}}
patch: {image: torch.float32, valid: torch.bool, dates: torch.int64}

# What each command line writes when it runs in project/. Columns are in their order.
outputs:
  extract:
    run: extract data.path=cube labels.path=points.csv
    files:
      config.yaml: {}
      series.csv: {columns: [sample_id, longitude, latitude, label, date, red, nir]}
  train:
    run: train data.path=cube labels.path=points.csv legend.path=legend.yaml model.hidden=[4]
      pretrain.epochs=1 trainer.max_epochs=1 hmm.iterations=1
    files:
      config.yaml: {}
      logs/metrics.csv: {columns: [rbm1/epoch, rbm1/reconstruction_error, ensemble/epoch, ensemble/train_loss,
          ensemble/validation_loss, ensemble/validation_samples, filter/epoch, filter/train_loss,
          filter/validation_loss, filter/validation_samples, species/epoch, species/train_loss,
          species/validation_loss, species/validation_samples, calibration/ensemble/temperature,
          calibration/ensemble/error_before, calibration/ensemble/error_after, calibration/filter/temperature,
          calibration/filter/error_before, calibration/filter/error_after, hmm/epoch, hmm/log_likelihood]}
      metrics.json: {keys: [format_version, held_out_by, samples, overall_accuracy, macro_f1,
          calibration_error, classes, confusion_matrix, objective, samples_by_label]}
      model/hmm.json: {keys: [format_version, classes, initial, transition, emission]}
      model/model.json: &layout2 {keys: [format_version, bands, calendar, legend, networks, pairwise,
          crf, hmm, weights_sha256]}
      model/weights.safetensors: {}
      predictions.csv: {columns: [sample_id, year, predicted, label, probability_plantation, probability_forest,
          probability_other]}
  search:
    run: train -m data.path=series.csv sweeper=optuna hydra.sweeper.n_trials=1 model=forest model.options.trees=2,3
      hmm.enabled=false
    files:
      0/config.yaml: {}
      optimization_results.yaml: {keys: [name, best_params, best_value]}
  predict_imagery:
    run: predict checkpoint=trained data.path=cube keep_stages=true labels.path=yearly.tif legend.codes={1:plantation,2:forest,3:other}
      labels.plantation_map=plantations.tif
    files:
      areas.csv: {columns: [year, class, species, pixels, area_ha]}
      catalog.json: {keys: [type, id, stac_version, description, links]}
      classes.vrt: {dtype: uint8, nodata: '0.0'}
      config.yaml: {}
      conversion_year.vrt: {dtype: uint16, nodata: '0.0'}
      cube/classes.tif: {dtype: uint8, nodata: '0.0'}
      cube/conversion_year.tif: {dtype: uint16, nodata: '0.0'}
      cube/item.json: &layout1 {keys: [type, stac_version, stac_extensions, id, geometry, bbox,
          properties, links, assets]}
      cube/probabilities.tif: {dtype: float32, nodata: nan}
      cube/species.tif: {dtype: uint8, nodata: '0.0'}
      cube/stages/ensemble.tif: {dtype: uint8, nodata: '0.0'}
      cube/stages/filtered.tif: {dtype: uint8, nodata: '0.0'}
      cube/stages/smoothed.tif: {dtype: uint8, nodata: '0.0'}
      hmm.json: {keys: [format_version, classes, initial, transition, emission]}
      legend.json: {keys: ['1', '2', '3']}
      probabilities.vrt: {dtype: float32, nodata: nan}
      sieve_curve.csv: {columns: [min_pixels, omitted_pixels, committed_pixels, omission, commission]}
      species.json: {keys: ['1', '2']}
      species.vrt: {dtype: uint8, nodata: '0.0'}
      summary.json: {keys: [format_version, mapped, left_out, unreadable, blocks, model]}
  predict_table:
    run: predict checkpoint=trained data.path=series.csv
    files:
      config.yaml: {}
      hmm.json: {keys: [format_version, classes, initial, transition, emission]}
      predictions.csv: {columns: [sample_id, year, predicted, species, label, probability_plantation,
          probability_forest, probability_other]}
  smooth:
    run: smooth maps.path=yearly.tif hmm.fit=false sieve.classes=[1] sieve.min_pixels=4
    files:
      areas.csv: {columns: [year, class, species, pixels, area_ha]}
      catalog.json: {keys: [type, id, stac_version, description, links]}
      classes.tif: {dtype: uint8, nodata: '0.0'}
      classes.vrt: {dtype: uint8, nodata: '0.0'}
      config.yaml: {}
      hmm.json: {keys: [format_version, classes, initial, transition, emission]}
      item.json: *layout1
      summary.json: {keys: [format_version, mapped, left_out, unreadable, blocks]}
  adapt:
    run: adapt data.path=series.csv target.path=series.csv model=forest model.options.trees=3
      strategy=[margin,random] budget=4 batch=4 repeats=2
    files:
      chosen.csv: {columns: [strategy, repeat, stage, labels_added, sample_id, year, class]}
      classes.csv: {columns: [strategy, repeat, stage, labels_added, domain, region, class, f1,
          labels_spent]}
      config.yaml: {}
      curve.csv: {columns: [strategy, repeat, labels_added, domain, overall_accuracy, macro_f1,
          stage, region]}
      curve_mean.csv: {columns: [labels_added, stage, region, domain, strategy, repeats, overall_accuracy,
          overall_accuracy_sd, macro_f1, macro_f1_sd]}
      model/hmm.json: {keys: [format_version, classes, initial, transition, emission]}
      model/model.json: *layout2
      model/weights.safetensors: {}
      report.html: {}
      stops.csv: {columns: [strategy, repeat, stage, labels_added, reason]}
      wilcoxon.csv: {columns: [stage, strategy, baseline, figure, mean_gain, repeats, p_value]}
  query_imagery:
    run: query checkpoint=trained data.path=cube batch=2 min_distance_m=0
    files:
      config.yaml: {}
      labels.csv: {columns: [sample_id, longitude, latitude, year, label, round]}
      queries.csv: {columns: [sample_id, longitude, latitude, year, label, round, uncertainty]}
      queries.gpkg: {columns: [sample_id, longitude, latitude, year, label, round, uncertainty,
          geometry]}
      series.safetensors: {}
      state.json: {keys: [format_version, rounds, points, stand_ins]}
      uncertainty.tif: {dtype: float32, nodata: nan}
  query_table:
    run: query checkpoint=trained data.path=series.csv batch=2
    files:
      config.yaml: {}
      labels.csv: {columns: [sample_id, longitude, latitude, year, label, round]}
      queries.csv: {columns: [sample_id, longitude, latitude, year, label, round, uncertainty]}
      queries.gpkg: {columns: [sample_id, longitude, latitude, year, label, round, uncertainty,
          geometry]}
      series.safetensors: {}
      state.json: {keys: [format_version, rounds, points, stand_ins]}
      uncertainty.csv: {columns: [sample_id, year, uncertainty]}
  age:
    run: age data.path=cube plantations.path=mapped
    files:
      age.json: {keys: [format_version, method, years, species, validation, examples, errors,
          false_lows]}
      age.tif: {dtype: uint8, nodata: '255.0'}
      areas.csv: {columns: [planting_year, status, species, pixels, area_ha]}
      config.yaml: {}
      growth.tif: {dtype: float32, nodata: nan}
      interval.tif: {dtype: uint16, nodata: '0.0'}
      planting_year.tif: {dtype: uint16, nodata: '0.0'}
      previous_year.tif: {dtype: uint16, nodata: '0.0'}
      probability.tif: {dtype: float32, nodata: nan}
      report.html: {}
      status.tif: {dtype: uint8, nodata: '0.0'}
      summary.json: {keys: [format_version, mapped, left_out, unreadable, blocks]}
  age_table:
    run: age data.path=stands.csv
    files:
      age.json: {keys: [format_version, method, years, species, validation, examples, errors,
          false_lows]}
      ages.csv: {columns: [sample_id, planting_year, age, status, probability, a, b, r2, earliest_year,
          latest_year, previous_year]}
      config.yaml: {}
      report.html: {}
  forest:
    run: forest data.path=cube labels.path=points.csv plantations.path=mapped geographic=true
    files:
      areas.csv: {columns: [year, zone, forest_ha, non_forest_ha, loss_ha, gain_ha, clear_ha,
          natural_forest_ha, clearing_ha, harvest_ha, regrowth_ha, plantation_gain_ha, converted_ha]}
      change.tif: {dtype: uint8, nodata: '0.0'}
      clear_years.tif: {dtype: uint8, nodata: '255.0'}
      config.yaml: {}
      conversion.csv: {columns: [year, zone, species, area_ha]}
      extent.tif: {dtype: uint8, nodata: '99.0'}
      first_gain.tif: {dtype: uint8, nodata: '99.0'}
      first_loss.tif: {dtype: uint8, nodata: '99.0'}
      forest.json: {keys: [format_version, years, zones, thresholds_digest]}
      gain.tif: {dtype: uint8, nodata: '99.0'}
      gain_type.tif: {dtype: uint8, nodata: '99.0'}
      geographic/change.tif: {dtype: uint8, nodata: '0.0'}
      geographic/clear_years.tif: {dtype: uint8, nodata: '255.0'}
      geographic/extent.tif: {dtype: uint8, nodata: '99.0'}
      geographic/first_gain.tif: {dtype: uint8, nodata: '99.0'}
      geographic/first_loss.tif: {dtype: uint8, nodata: '99.0'}
      geographic/gain.tif: {dtype: uint8, nodata: '99.0'}
      geographic/gain_type.tif: {dtype: uint8, nodata: '99.0'}
      geographic/loss.tif: {dtype: uint8, nodata: '99.0'}
      geographic/loss_type.tif: {dtype: uint8, nodata: '99.0'}
      geographic/probability.tif: {dtype: float32, nodata: nan}
      geographic/single_date.tif: {dtype: float32, nodata: nan}
      loss.tif: {dtype: uint8, nodata: '99.0'}
      loss_type.tif: {dtype: uint8, nodata: '99.0'}
      probability.tif: {dtype: float32, nodata: nan}
      report.html: {}
      single_date.tif: {dtype: float32, nodata: nan}
      summary.json: {keys: [format_version, mapped, left_out, unreadable, blocks]}
      thresholds.yaml: {keys: [format_version, zones]}
  prepare:
    run: prepare data.path=scenes reference.path=reference.tif steps=[register,mosaic]
    files:
      checks/scene_20200101.csv: {columns: [check, kept, correlation, longitude, latitude, residual_east_m,
          residual_north_m]}
      checks/scene_20200101.tif: {dtype: float32, nodata: nan}
      clear.csv: {columns: [year, scenes, clear_land_share]}
      config.yaml: {}
      masks/scene_20200101.tif: {dtype: uint8, nodata: '0.0'}
      mosaics/2020.tif: {dtype: float32, nodata: nan}
      qa.json: {keys: [format_version, steps, scenes, mosaics, unreadable]}
      report.html: {}
      scenes/scene_20200101.tif: {dtype: float32, nodata: nan}
      sources/2020.tif: {dtype: uint32, nodata: '0.0'}
  sample:
    run: sample maps.path=mapped size=12 unit=2
    files:
      collect_earth.csv: {columns: [ID, YCOORD, XCOORD, ELEVATION, SLOPE, ASPECT]}
      config.yaml: {}
      design.json: {keys: [format_version, design, unit, half_width, maps, legend, change, strata,
          points]}
      report.html: {}
      samples.csv: {columns: [sample_id, latitude, longitude, stratum, map, reference]}
      samples.gpkg: {columns: [sample_id, latitude, longitude, stratum, map, reference, geometry]}
      strata.csv: {columns: [stratum, size, area_ha, code, samples, design]}
      units.gpkg: {columns: [sample_id, geometry]}
  assess:
    run: assess samples.path=design/yearly_samples.csv zones.path=zones.geojson
    files:
      assessment.csv: {columns: [measure, class, estimate, standard_error, ci95_half_width]}
      assessment.json: {keys: [format_version, estimator, samples, left_out, notes, matrix, mapped,
          year, estimates, zones, yearly]}
      config.yaml: {}
      report.html: {}
      yearly.csv: {columns: [year, class, area_ha, standard_error, ci95_half_width, samples]}
      zones.csv: {columns: [zone, class, mapped_ha, area_ha, standard_error, ci95_half_width,
          samples, unassessed_ha]}
  report:
    run: report run=smoothed
    files:
      config.yaml: {}
      report.html: {}

# The demo takes too long to run twice, so a test that runs it anyway can compare with this.
demo_files:
  accuracy.json: {keys: [format_version, data, stages, species_accuracy]}
  assess/config.yaml: {}
  assess/yearly.csv: {columns: [year, class, area_ha, standard_error, ci95_half_width, samples]}
  config.yaml: {}
  predict/config.yaml: {}
  predict/sieve_curve.csv: {columns: [min_pixels, omitted_pixels, committed_pixels, omission,
      commission]}
  report.html: {}
  sample/config.yaml: {}
  simulated/labels.tif: {dtype: uint8, nodata: '0.0'}
  simulated/plantations.tif: {dtype: uint8, nodata: '0.0'}
  simulated/true_classes.tif: {dtype: uint8, nodata: '0.0'}
  simulated/true_species.tif: {dtype: uint8, nodata: '0.0'}
  train/config.yaml: {}
