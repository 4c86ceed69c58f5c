# Gaussian process regression of health on age
name: gpr
points: 24 # a history is averaged down to this many
paths: 500
