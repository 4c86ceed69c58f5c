# Baumhöfer et al. 2014. Unless chosen here: rated 2.05 Ah, end of life at 1.48 Ah.
name: rwth
