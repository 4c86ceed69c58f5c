"""A pretrained network that forecasts a cell from its own history and from reference cells."""

from rulnet.models.fleetnet.model import FleetNet

__all__ = ["FleetNet"]
