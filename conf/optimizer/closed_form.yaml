# The model's closed-form estimate, such as the two-step fit of wpme.
name: closed_form
steps: null
epochs: null # to which the steps are dealt, for callbacks; null is 10
