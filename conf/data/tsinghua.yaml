# Tao et al. 2025. Unless chosen here: rated 1.1 Ah, end of life at 0.88 Ah.
name: tsinghua
