"""Writing files safely, and the formats of checkpoints, trackers and tables."""
