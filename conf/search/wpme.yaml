# @package _global_
defaults:
  - /optuna
  - override /model: wpme
  - override /hydra/sweeper: optuna

hydra:
  sweeper:
    params:
      model.time_scale: choice(linear, power, exponential)
      model.update: choice(bayes, heuristic)
      model.iteration_interval: tag(log, int(interval(5, 500)))
      model.distance: choice(filtered, reading, known)
