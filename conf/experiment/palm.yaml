# @package _global_
# PALM (Remote Sensing 2020, 12, 636) with every stage on. docs/method.md lists our departures.
pretrain:
  enabled: true
filter:
  enabled: true
hmm:
  enabled: true
history:
  enabled: false
sieve:
  enabled: true
  connectivity: 8
  keep_growing: false
species:
  enabled: true
