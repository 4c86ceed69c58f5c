"""Optimizers. Importing them builds none, so forecasting stays quick to start."""

from rulnet.optim.recursion import Linearization
from rulnet.optim.rlm import RecursiveLM

__all__ = ["Linearization", "RecursiveLM"]
