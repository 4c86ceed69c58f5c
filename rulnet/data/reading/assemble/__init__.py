"""Bringing each cell's rows together, in order, and checking the whole."""
