# @package _global_
defaults:
  - /optuna
  - override /model: multiphase
  - override /hydra/sweeper: optuna

hydra:
  sweeper:
    params:
      model.form: choice(extended, paper)
      model.break_in: choice(true, false)
      model.time_scale: choice(linear, power, exponential)
