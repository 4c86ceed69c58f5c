name: fleetnet
weights: shipped # or generation1, the path of a fleetnet checkpoint, or null for random ones
generation: null # null is that of the weights, else the newest
