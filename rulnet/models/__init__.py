"""One `nn.Module` for each method."""
