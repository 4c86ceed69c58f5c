name: fleetnet
weights: shipped
