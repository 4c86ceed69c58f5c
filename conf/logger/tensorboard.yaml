# Each entry of a logger config is a Lightning logger. rulnet gives it the save_dir of the fit.
tensorboard:
  _target_: lightning.pytorch.loggers.TensorBoardLogger
  name: ""
  version: ""
  default_hp_metric: false
