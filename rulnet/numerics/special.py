"""Quadrature and the special functions that torch lacks."""

import math
from functools import cache

import torch
from numpy.polynomial.legendre import leggauss
from torch import Tensor


@cache
def _legendre(nodes: int) -> tuple[list[float], list[float]]:
    points, weights = leggauss(nodes)
    return ((points + 1) / 2).tolist(), (weights / 2).tolist()


def gauss_legendre(low: Tensor, high: Tensor, nodes: int) -> tuple[Tensor, Tensor]:
    """Points and weights for integrals over [low, high], on a new last axis."""
    points, weights = (low.new_tensor(values) for values in _legendre(nodes))
    width = (high - low)[..., None]
    return low[..., None] + width * points, width * weights


def normal_log_pdf(x: Tensor, mean: Tensor | float, variance: Tensor) -> Tensor:
    return -((x - mean) ** 2 / variance + (2 * math.pi * variance).log()) / 2


def normal_cdf(z: Tensor) -> Tensor:
    """Accurate in the lower tail too."""
    return torch.special.erfc(-z / math.sqrt(2)) / 2


def positive_part_mean(z: Tensor) -> Tensor:
    """E[X | X > 0] for X ~ N(z, 1)."""
    return z + math.sqrt(2 / math.pi) / torch.special.erfcx(-z.clamp_max(30) / math.sqrt(2))
