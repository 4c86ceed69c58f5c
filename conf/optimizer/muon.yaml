name: muon
steps: null
lr: null
weight_decay: null
clip_norm: null # 0 for none
schedule: null # cosine or constant
