# A simulated fleet.
name: demo
