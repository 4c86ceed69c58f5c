"""Remaining useful life of lithium-ion cells, as a distribution."""

__version__ = "0.1.0"
