# @package _global_
defaults:
  - /optuna
  - override /model: arnn
  - override /optimizer: rlm
  - override /hydra/sweeper: optuna

hydra:
  sweeper:
    params:
      model.depth: range(1, 6)
      model.steps_per_life: range(10, 38, 4)
      model.slow_inputs: choice(true, false)
      model.adaptation: tag(log, interval(0.0003, 0.03))
      optimizer.forgetting: interval(0.997, 1.0)
      optimizer.damping: tag(log, interval(0.0003, 0.03))
