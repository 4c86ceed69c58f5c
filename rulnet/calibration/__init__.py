"""Making a model's intervals hold: validation on the training cells, and the widening that follows from it."""
