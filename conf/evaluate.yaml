defaults:
  - shared
  - _self_
  - experiment: null
  - search: null
  - launcher: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

checkpoint: null # score this model instead of cross-validating
report: null # draw the figures and write report.html; null does, except in a sweep

hydra:
  help:
    template: |
      usage: rulnet evaluate [-m] [KEY=VALUE ...]

      Backtest a model on held-out cells. It takes the settings of `rulnet train`.

        checkpoint=PATH          score this model on data.test_cells, or on all, instead of cross-validating
        impedance=PATH           forecast from these impedance tests, and score against the measured capacity
        eval.situation=NAME      aged (default), few, new_condition, running, late_start, unknown_age
        eval.at=N                forecast from cycle N alone, and add life_rmse and life_mape
        eval.life_column=NAME    the true lives, where records stop short of them
        data.split_column=NAME   cells marked train train, and each other value is a test set
        experiment=severson2019  life from the first 100 cycles, beside the published results
        eval.every=N             cycles between forecasts
        eval.horizon=N           cap on lives and forecasts
        eval.folds=N             default: 4
        -m KEY=A,B               sweep a grid, and compare it by CRPS; add seed=0,1,2 to average
        -m search=MODEL          search a model's settings with Optuna
        launcher=NAME workers=N  run the trials side by side: joblib or slurm
        resume=true              go on with an interrupted sweep of the same command
        --cfg job                list every setting

      examples:
        rulnet evaluate data=files data.path=aged.csv data.threshold=1.4
        rulnet evaluate data=files data.path=aged.csv data.threshold=1.4 eval.situation=running
        rulnet evaluate -m model=wpme,arnn,fleetnet data=nasa
        rulnet evaluate -m search=arnn data=nasa
