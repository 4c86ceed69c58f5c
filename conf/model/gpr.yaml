# Gaussian process regression of health on age
name: gpr
points: 24 # a history is averaged down to this many
paths: 500
until_reading: true # forecast the reading that will show the end of life; false gives the crossing
