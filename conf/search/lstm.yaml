# @package _global_
defaults:
  - /optuna
  - override /model: lstm
  - override /optimizer: adam
  - override /hydra/sweeper: optuna

hydra:
  sweeper:
    params:
      model.hidden: choice(16, 32, 64)
      model.steps: choice(8, 16, 32)
      model.dropout: interval(0.0, 0.4)
      optimizer.lr: tag(log, interval(0.001, 0.03))
      optimizer.weight_decay: tag(log, interval(0.01, 1.0))
