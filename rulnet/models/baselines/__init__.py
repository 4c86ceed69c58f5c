"""Regressions of health on age, with which the papers compare their methods."""
