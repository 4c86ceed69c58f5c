"""Laws of remaining life, one to a file. Models, calibration and metrics all exchange a `RulLaw`."""

from rulnet.distributions.empirical import Empirical
from rulnet.distributions.law import RulLaw
from rulnet.distributions.tabulated import Tabulated

__all__ = ["Empirical", "RulLaw", "Tabulated"]
