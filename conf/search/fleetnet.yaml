# @package _global_
defaults:
  - /optuna
  - override /model: fleetnet
  - override /optimizer: adam
  - override /hydra/sweeper: optuna

hydra:
  sweeper:
    params:
      optimizer.steps: range(20, 200, 20)
      optimizer.lr: tag(log, interval(0.00005, 0.003))
      optimizer.weight_decay: interval(0.0, 0.1)
