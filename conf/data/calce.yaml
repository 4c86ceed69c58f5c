# He et al. 2011, CALCE, University of Maryland. Unless chosen here: rated 1.1 Ah, end of life at 0.88 Ah.
name: calce
