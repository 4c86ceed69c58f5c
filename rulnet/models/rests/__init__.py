"""What the models of rests share: the rests that a cell has taken, and those that it may yet take."""
