# The same curves in csv/version_N/metrics.csv. For both, use logger=[tensorboard,csv].
csv:
  _target_: lightning.pytorch.loggers.CSVLogger
  name: csv
