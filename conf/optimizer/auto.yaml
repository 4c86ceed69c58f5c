# The model's own optimizer. In every file here, null leaves a setting to the model.
name: auto
steps: null
