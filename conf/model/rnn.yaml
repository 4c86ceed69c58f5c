# Classical recurrent network: the layers of arnn, trained by gradient descent and then frozen
name: rnn
members: 50
layers: [6, 8, 4]
depth: 4
output: fade
slow_inputs: true
running_minimum: true
steps_per_life: 28
step: null
robust: true
draws: 8
mean_path: false
