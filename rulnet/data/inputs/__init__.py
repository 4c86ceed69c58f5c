"""What a model may read beside the health: signals, covariates, voltage curves, plans of rests and impedance."""
