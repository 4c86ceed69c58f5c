# Preger et al. 2020, Sandia, through Battery Archive. Unless chosen here: rated 3.0 Ah, end of life at 2.4 Ah.
name: snl_nmc
