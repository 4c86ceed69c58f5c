# Recurrent neuro-fuzzy predictor, with 2 ** (depth + 1) rules
name: rnf
members: 50
depth: 3
output: fade
running_minimum: true
steps_per_life: 28
step: null
robust: true
draws: 8
mean_path: false
