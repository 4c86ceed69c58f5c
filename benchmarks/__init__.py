"""Speed and accuracy, each measured beside a peer. Not part of the package."""
