# Particle filter with online parameter estimation (Hu et al. 2015)
name: particle
law: power_knee # or power, learned, double_exponential (the paper's), or your own
ranges: null # such as {life: [400, 900], noise: 0.002}; training learns whatever is not typed
sampler: resample_move # or the paper's uc, ae, ks; or tempered_ks
particles: 512
smoothing: 0.1 # the kernel's h, for ks and tempered_ks
evolution_variance: 0.01 # share of the prior's variance that ae adds at each step
moves: 3 # Metropolis moves after each resampling, for resample_move
resample_below: 0.5 # effective sample size, as a share of the particles
outlier_sigmas: 4.0 # null trusts every reading, as the paper does
block_share: 0.1 # a block of readings spans this share of the age; 0 reads them one by one
paths: 512 # simulated futures
horizon: null # a path that lasts longer counts as never failing
training_particles: 192
batch_cells: 128 # most training cells in one step
precision: float32 # or float64
groups: 1 # most groups of like cells in the learnt prior, and no more than one for each ten cells; try 6
accelerated: true # let the learnt prior depend on the temperature and the covariates
learn_law: true # train and save the law's own weights, if it has any
corrected: true # stretch each forecast by the error that the filter made on like training cells, where that helps
