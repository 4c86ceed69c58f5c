"""The one Lightning loop that fits every model."""
