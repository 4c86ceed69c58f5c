# Ma et al. 2022. Unless chosen here: rated 1.1 Ah, end of life at 0.91 Ah.
name: hust
