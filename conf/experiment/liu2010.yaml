# @package _global_
# The settings of Liu et al. 2010. They suit smooth, accelerating wear; see docs/models/arnn.md.
defaults:
  - override /model: arnn
  - override /optimizer: rlm

model:
  output: level
  slow_inputs: false
  running_minimum: false
  step: 1.0 # sparser readings are interpolated to every week, or cycle
  shuffle: false
  robust: false
  adaptation_rule: continued # with the optimizer's matrix, forgetting and damping
  adaptation_steps: null # along the cell's whole history
  draws: 0 # one path from each of the 50 networks
  mean_path: true

optimizer:
  steps: 15
  forgetting: 0.99
  damping: 0.1
  damping_factor: 1.15
  damping_range: 10.0
  initial_variance: 1000.0
