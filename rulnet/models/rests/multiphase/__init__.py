"""Wiener phases with random jumps at rests (Zhang et al. 2017)."""

from rulnet.models.rests.multiphase.model import Multiphase

__all__ = ["Multiphase"]
