"""Each paper's own experiment."""
