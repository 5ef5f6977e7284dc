# The keys and their defaults are the dataclasses in each package's settings.py, and
# `palmap COMMAND --help` prints them. The groups below override those defaults, and the command
# line overrides the groups.
defaults:
  - schema
  - data: null
  - legend: labels
  - model: dbn
  - trainer: null
  - callbacks: null
  - logger: csv
  - launcher: null
  - sweeper: null
  - experiment: history
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none
  - _self_

# palmap writes its own output folder. A sweep has one for each job, under `out`.
hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${out}
    subdir: ${hydra.job.num}
