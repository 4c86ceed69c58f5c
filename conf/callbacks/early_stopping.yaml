# A first fit, without a quarter of the training cells, finds the step at which their CRPS is least.
# The fits that follow stop there.
defaults:
  - default
  - _self_

early_stopping:
  checks: 10 # in a whole fit
  patience: 3 # checks without a gain that end the search
  min_delta: 0.0 # the least fall of the CRPS, in cycles, that counts as a gain
