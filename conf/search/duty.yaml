# @package _global_
defaults:
  - /optuna
  - override /model: duty
  - override /hydra/sweeper: optuna

hydra:
  sweeper:
    params:
      model.readings: tag(log, int(interval(8, 64)))
      model.settings: tag(log, int(interval(16, 128)))
