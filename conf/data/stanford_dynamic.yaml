# Geslin et al. 2024. Capacities are fractions of the nominal one. Unless chosen here, life ends at 0.85.
name: stanford_dynamic
