name: lbfgs
steps: null
epochs: null # to which the steps are dealt, for callbacks; null is 10
iterations: null # in each step
