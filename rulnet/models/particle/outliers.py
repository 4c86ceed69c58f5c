"""Telling a reading that the particles cannot explain. Each test gives [cells] -1 or 1 for its side, or else 0."""

import math

from torch import Tensor

from rulnet.numerics.kalman import Innovation
from rulnet.numerics.special import normal_cdf

#: The bulk's spread is only roughly known, so its test asks for this many times the distance.
_BULK_MARGIN = 2
_DEVIATION_PER_MEAN_DISTANCE = math.sqrt(math.pi / 2)  # of a normal law


def beyond_all(seen: Innovation, weight: Tensor, sigmas: float) -> Tensor:
    """Whether the particles together give the reading less of a tail than a normal law has beyond `sigmas`."""
    score = seen.error * seen.variance.rsqrt()
    above = normal_cdf(score.nan_to_num(0.0).clamp(-8, 8))
    tail = math.erfc(sigmas / math.sqrt(2)) / 2
    return ((weight * (1 - above)).sum(1) < tail).to(score) - ((weight * above).sum(1) < tail).to(score)


def beyond_the_bulk(seen: Innovation, weight: Tensor, sigmas: float) -> Tensor:
    """Whether the reading is far from the usual particle.

    Early in a history, a few particles are so noisy that they expect anything. One bad reading would leave only those,
    and the cell would seem noisy for life. The geometric mean of the variances pays them little heed.
    """
    centre = (weight * seen.error).nansum(1)
    between = _DEVIATION_PER_MEAN_DISTANCE * (weight * (seen.error - centre[:, None]).abs()).nansum(1)
    within = ((weight * seen.variance.log()).nansum(1) / 2).exp()
    return centre.sign() * (centre.abs() > _BULK_MARGIN * sigmas * between.hypot(within))
