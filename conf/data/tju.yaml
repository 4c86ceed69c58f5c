# Zhu et al. 2022. Unless chosen here: rated 3.5 Ah, end of life at 2.8 Ah.
name: tju
