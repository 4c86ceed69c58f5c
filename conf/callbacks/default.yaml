# Any further entry with a _target_ is a Lightning callback.
held_out: # crps and cover90 as the fit goes, where a logger is on
  checks: 10 # in a fit
  folds: 1 # of validation or of `evaluate` that get the curves
  cells: 12 # the most that are forecast; null is all
  references: 12 # the most training cells that a model such as fleetnet consults for it; null is all
histograms: # of the weights and their gradients, for TensorBoard
  checks: 10
