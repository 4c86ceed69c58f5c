# What `train` and `evaluate` have in common.
defaults:
  - _self_
  - model: fleetnet
  - data: demo
  - optimizer: auto
  - trainer: cpu
  - callbacks: default
  - logger: tensorboard

seed: 0
start_from: null # a model.ckpt, such as a pretrained one, whose model and weights each fit starts from
validation_folds: null # that choose settings and calibrate intervals; null is the model's own number, 0 none
resume: false
workers: 1 # jobs of a sweep that run at once, with a launcher
impedance: null # a file of impedance tests: learn from R_E + R_CT, mapped to capacity
published: null # other methods' life_rmse on each test set, which `evaluate` prints beside its own

# The keys of every data set. null leaves an option unchosen; docs/data.md explains each.
data:
  name: ???
  path: null
  query: null # a SELECT, where the path is a database
  test_cells: []
  threshold: null
  rated_ah: null
  cell_column: null
  cycle_column: null
  health_column: null
  rest_column: null
  direction: null
  eol_window: null
  eol_on: null
  eol_between: null
  checkup_column: null
  time_column: null
  temperature_column: null
  current_column: null
  capacity_unit: null
  date_order: null
  decimal: null
  encoding: null
  cell_per: null
  cycles_from: null
  discharge_sign: null
  condition_column: null
  split_column: null
  life_column: null
  signals: null
  covariates: null
  stresses: null
  cell_table: null
  voltage_curves: null
  expected_life: null
  strict: null
  cache: null

eval:
  situation: aged # or few, new_condition, running, late_start, unknown_age; docs/evaluation.md explains each
  at: null # forecast from this cycle alone, and score the whole life
  life_column: null # true lives that only score; data.life_column trains on them too
  every: null # cycles between forecasts; null gives about 20 along a typical life
  horizon: null # lives and forecasts are capped here; null is twice the longest record
  folds: 4
  seed: 0 # with the data, all that the folds depend on
  alpha: 0.2
  beta: 0.5

hydra:
  output_subdir: null # the run writes its resolved config.yaml itself
  run:
    dir: runs/${hydra.job.config_name}/${now:%Y-%m-%d_%H-%M-%S}
  sweep:
    dir: runs/${hydra.job.config_name}/${now:%Y-%m-%d_%H-%M-%S}
