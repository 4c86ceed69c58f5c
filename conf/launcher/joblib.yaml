# @package _global_
# The jobs of a sweep side by side on this machine, one thread each.
defaults:
  - override /hydra/launcher: joblib

workers: 2

trainer:
  threads: 1
  progress: false

hydra:
  launcher:
    n_jobs: ${workers}
