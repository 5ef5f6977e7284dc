# @package _global_
# The set-up of Chen and others (2018), for `palmap age`.
method: published
season: [3, 4]
objects: true
