"""Every model and rival, backtested on twelve public fleets. `scripts/accuracy` runs it."""
