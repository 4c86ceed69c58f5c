# @package _global_
defaults:
  - /optuna
  - override /model: relaxation
  - override /hydra/sweeper: optuna

hydra:
  sweeper:
    n_trials: 10 # the space is small
    params:
      model.form: choice(extended, paper)
      model.time_scale: choice(linear, power, exponential)
