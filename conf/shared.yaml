# What `train` and `evaluate` have in common.
defaults:
  - _self_
  - model: fleetnet
  - data: demo
  - optimizer: auto
  - trainer: cpu

seed: 0
validation_folds: null # that choose settings and calibrate intervals; null is the model's own number, 0 none
resume: false
workers: 1 # jobs of a sweep that run at once, with a launcher

eval:
  every: null # cycles between forecasts; null gives about 20 along a typical life
  horizon: null # lives and forecasts are capped here; null is twice the longest record
  folds: 4
  seed: 0 # with the data, all that the folds depend on
  alpha: 0.2
  beta: 0.5

hydra:
  output_subdir: null # the run writes its resolved config.yaml itself
  run:
    dir: runs/${hydra.job.config_name}/${now:%Y-%m-%d_%H-%M-%S}
  sweep:
    dir: runs/${hydra.job.config_name}/${now:%Y-%m-%d_%H-%M-%S}
