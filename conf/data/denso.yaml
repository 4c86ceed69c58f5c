# Gasper et al. 2022: stored and cycled cells, for model=duty. Unless chosen here: rated 50 Ah, end of life at 40 Ah.
name: denso
