# Polynomial regression of health on age
name: polynomial
degree: 2
points: 24 # a history is averaged down to this many
paths: 500
