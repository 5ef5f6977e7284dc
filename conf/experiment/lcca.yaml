# @package _global_
# The network of LAPAN (2014), for `palmap forest`: neighbours' classes count, but not their dates.
cpn:
  pooling: 0
  potts: 0.5
  iterations: 4
