# @package _global_
# The model of Zhang et al. 2017, without calibration; see docs/models/rests.md.
defaults:
  - override /model: multiphase
  - override /optimizer: em

model:
  form: paper
  passage: closed_form

validation_folds: 0
