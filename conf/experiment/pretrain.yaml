# @package _global_
# Makes the shipped weights, from simulated fleets alone: rulnet train experiment=pretrain
defaults:
  - override /model: fleetnet
  - override /optimizer: muon

model:
  weights: null # start from random weights

stream:
  name: pretraining
  reuse: 8 # times that each simulated fleet serves
  bfloat16: true # set false on a processor without bfloat16 arithmetic, where it is slower

optimizer:
  steps: 26000
  lr: 0.002
  weight_decay: 0.05
  clip_norm: 1.0
  schedule: cosine

report: false
