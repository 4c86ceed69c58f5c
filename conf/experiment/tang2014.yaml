# @package _global_
# The model of Tang et al. 2014, without calibration; see docs/models/wpme.md.
defaults:
  - override /model: wpme
  - override /optimizer: closed_form

model:
  time_scale: linear
  update: heuristic
  distance: reading
  first_reading_exact: true
  accelerated: false
  remove_recoveries: true

validation_folds: 0
