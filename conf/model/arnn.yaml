# Adaptive recurrent neural network (Liu et al. 2010). experiment=liu2010 has the paper's settings.
name: arnn
members: 50
layers: [6, 8, 4]
depth: 4 # earlier outputs fed back
hidden_depth: 1 # earlier hidden states fed back
output: fade # or level (the paper's)
slow_inputs: true # age, loss so far, and the fade over long windows
running_minimum: true # hide recoveries after rests
steps_per_life: 14
step: null # in cycles, in place of steps_per_life
shuffle: true
robust: true # limit the pull of large errors
recurrent_jacobian: false # real-time recurrent learning, with optimizer=rlm
adaptation: 0.003 # how freely the weights follow the cell being forecast; 0 freezes them
adaptation_steps: 12 # the cell's latest steps; null for all
adaptation_rule: fresh # or continued (the paper's): training's own recursion goes on along the cell
draws: 8 # paths for each member, with residuals added; 0 for one path without
mean_path: false # centre the forecast on the mean path (the paper's)
