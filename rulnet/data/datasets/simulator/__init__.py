"""A simulator of ageing tests, broad enough that real fleets are among the things it can make."""

from rulnet.data.datasets.simulator.laboratory import SimulatedFleet, simulate_fleet

__all__ = ["SimulatedFleet", "simulate_fleet"]
