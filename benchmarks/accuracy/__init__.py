"""Every model and rival, backtested on six public fleets. `scripts/accuracy` runs it."""
