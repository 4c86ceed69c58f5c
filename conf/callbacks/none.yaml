# The training curves alone.
