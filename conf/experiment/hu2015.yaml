# @package _global_
# The filter of Hu et al. 2015, with their typed ranges (Table 3). These suit the paper's simulated cells,
# which `rulnet reproduce hu2015` saves. For other cells, add model.ranges=null optimizer.steps=null to learn them.
defaults:
  - override /model: particle
  - override /data: files

data:
  path: reproductions/hu2015/cells.csv
  threshold: 0.7172
  eol_between: reading # the paper's life ends at a step

validation_folds: 0 # the paper does not calibrate its intervals

optimizer:
  steps: 0 # with every range typed, there is nothing to learn

model:
  law: double_exponential
  ranges:
    start: [0.85, 1.2] # p1
    fade_rate: [-0.001, 0.0] # p2
    knee: [-0.001, 0.0] # p3
    knee_rate: [0.03, 0.13] # p4
    fade_noise: 0.0001
    knee_noise: 0.001
    noise: 0.001
  sampler: ks
  smoothing: 0.1
  particles: 10000
  outlier_sigmas: null
  block_share: 0.0
  paths: 500
  horizon: 300
  accelerated: false
  corrected: false
