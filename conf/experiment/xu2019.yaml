# @package _global_
# The model of Xu et al. 2019, without calibration; see docs/models/rests.md.
defaults:
  - override /model: relaxation
  - override /optimizer: closed_form

model:
  form: paper
  passage: closed_form

validation_folds: 0
