"""Polynomial regression of health on age."""

from torch import Tensor

from rulnet.models.baselines.regression import Points, Regression


class Polynomial(Regression):
    """Least squares with a normal prior on each coefficient, which lets it forecast from a single reading."""

    name = "polynomial"

    def __init__(self, degree: int = 2, points: int = 24, paths: int = 500) -> None:
        super().__init__(degree, points, paths)

    def covariance(self, age: Tensor, history: Points) -> Tensor:
        return self.trend_covariance(age)
