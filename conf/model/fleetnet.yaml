name: fleetnet
weights: shipped # or the path of a fleetnet checkpoint, or null for random ones
