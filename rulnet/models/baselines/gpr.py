"""Gaussian process regression of health on age."""

from torch import Tensor, nn

from rulnet.models.baselines.regression import Points, Regression, positive


class Gpr(Regression):
    """A linear mean, and the sum of a linear and a squared-exponential kernel."""

    name = "gpr"

    def __init__(self, points: int = 24, paths: int = 500) -> None:
        super().__init__(1, points, paths)
        self.log_amplitude = nn.Parameter(self.mean.new_tensor(-2.0))
        self.log_length = nn.Parameter(self.mean.new_tensor(-1.0))

    def covariance(self, age: Tensor, history: Points) -> Tensor:
        apart = (age[:, :, None] - age[:, None]) / positive(self.log_length)
        return self.trend_covariance(age) + positive(self.log_amplitude) ** 2 * (-apart.square() / 2).exp()
