name: muon
steps: null
epochs: null # to which the steps are dealt, for callbacks; null is 10
lr: null
weight_decay: null
clip_norm: null # 0 for none
schedule: null # cosine or constant
scheduler: null # in place of the schedule: a _target_ and its keywords
accumulate: null # batches whose gradients each step averages
