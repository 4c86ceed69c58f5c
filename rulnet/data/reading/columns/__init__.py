"""Which column is which, and its values as numbers, names and times."""
