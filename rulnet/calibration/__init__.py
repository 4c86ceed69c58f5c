"""Making a model's intervals hold: what is fitted to its validation, and all the widening that follows."""
