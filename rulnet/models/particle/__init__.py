"""The particle filter with online parameter estimation (Hu et al. 2015). Subclass `Law` for a law of your own."""

from rulnet.models.particle import laws
from rulnet.models.particle.law import Law, Range, Typical
from rulnet.models.particle.model import Particle
from rulnet.numerics.kalman import Transition

__all__ = ["Law", "Particle", "Range", "Transition", "Typical", "laws"]
