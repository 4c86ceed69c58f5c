# Stroebl et al. 2024. Unless chosen here: rated 4.9 Ah, end of life at 4.6 Ah.
name: stroebl
