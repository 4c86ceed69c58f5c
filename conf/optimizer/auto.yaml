# The model's own optimizer. In every file here, null leaves a setting to the model.
name: auto
steps: null
epochs: null # to which the steps are dealt, for callbacks; null is 10
