name: rlm
steps: null # for arnn, five steps make one pass over a small fleet
epochs: null # to which the steps are dealt, for callbacks; null is 10
forgetting: null # the paper's lambda
damping: null # mu at the start
damping_factor: null # k; 1 keeps the damping fixed
damping_range: null # the most that k may move the damping, as a factor
initial_variance: null # alpha_N
max_memory_gb: null
