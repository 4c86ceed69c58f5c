# @package _global_
# What every file in search/ shares. The study is kept in study.db in the sweep's folder.
hydra:
  mode: MULTIRUN
  sweeper:
    study_name: rulnet
    direction: minimize
    n_trials: 20
    n_jobs: ${workers}
