"""Cells that need no file of the user's: the public sets and their downloads, and the simulators."""
