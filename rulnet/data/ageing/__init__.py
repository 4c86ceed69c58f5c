"""Simulated fleets of ageing cells, as varied as laboratories are. `fleetnet` is pretrained on these alone."""

from rulnet.data.ageing.laboratory import simulate_fleet

__all__ = ["simulate_fleet"]
