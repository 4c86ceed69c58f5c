"""A Wiener process plus the useful time that rests regenerate (Xu et al. 2019)."""

from rulnet.models.rests.relaxation.model import Relaxation

__all__ = ["Relaxation"]
