# @package _global_
# Trains on simulated fleets alone. It makes weights like the shipped ones: rulnet train experiment=pretrain
defaults:
  - override /model: fleetnet
  - override /optimizer: muon

stream:
  name: pretraining
  reuse: 8 # times that each simulated fleet serves

optimizer:
  steps: 26000
  lr: 0.002
  weight_decay: 0.05
  clip_norm: 1.0
  schedule: cosine

report: false
