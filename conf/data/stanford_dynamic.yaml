# Geslin et al. 2024. Unless chosen here: capacity as a fraction of the nominal one, end of life at 0.85.
name: stanford_dynamic
