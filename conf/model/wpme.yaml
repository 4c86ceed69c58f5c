# Wiener process with measurement error (Tang et al. 2014)
name: wpme
time_scale: auto # linear (the paper's), power, exponential; auto chooses by validation
update: bayes # or heuristic, em, mle
iteration_interval: 10 # the heuristic's L_it
em_iterations: 5
distance: filtered # or reading (the paper's), known
first_reading_exact: false # true in the paper
accelerated: true # the log of the drift depends on the covariates, and on temperature by Arrhenius
remove_recoveries: false # true in the paper: take out what each rest regained, on the linear time scale
