# Severson et al. 2019. Unless chosen here: rated 1.1 Ah, end of life at 0.89 Ah.
name: severson
