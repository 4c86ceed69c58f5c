name: lbfgs
steps: null
iterations: null # in each step
