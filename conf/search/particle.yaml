# @package _global_
defaults:
  - /optuna
  - override /model: particle
  - override /hydra/sweeper: optuna

hydra:
  sweeper:
    params:
      model.law: choice(power_knee, power, double_exponential)
      model.block_share: tag(log, interval(0.04, 0.25))
      model.outlier_sigmas: interval(2.5, 5.0)
      model.moves: range(2, 5)
