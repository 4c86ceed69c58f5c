# Naumann et al. 2018: stored cells, for model=duty. Unless chosen here: rated 3 Ah, end of life at 2.4 Ah.
name: naumann_storage
