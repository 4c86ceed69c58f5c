"""From a model and some cells to a forecast, with its notes, bands and decisions."""
