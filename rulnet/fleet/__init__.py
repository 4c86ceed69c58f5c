"""Cells as tensors, and the definitions that every model shares: end of life, outliers and rests."""

from rulnet.fleet.fleet import Fleet
from rulnet.fleet.life import LifeRule
from rulnet.fleet.voltage_curves import VoltageCurves

__all__ = ["Fleet", "LifeRule", "VoltageCurves"]
