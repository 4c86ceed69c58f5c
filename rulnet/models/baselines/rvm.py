"""The relevance vector machine (Tipping 2001), as a regression of health on age."""

import torch
from torch import Tensor, nn

from rulnet.models.baselines.regression import Points, Regression, positive
from rulnet.models.settings import require_at_least


class Rvm(Regression):
    """A constant, a line and a Gaussian kernel at each point of the history, each weight with its own variance.

    Training gives the kernels' width, the noise and the variances to start from. For each forecast the variances
    are re-estimated `iterations` times on the cell's own history, which drives most of them to zero.
    """

    name = "rvm"

    def __init__(self, iterations: int = 50, points: int = 24, paths: int = 500) -> None:
        super().__init__(1, points, paths)
        require_at_least(0, iterations=iterations)
        self.iterations = iterations
        self.log_amplitude = nn.Parameter(self.mean.new_tensor(-3.0))
        self.log_width = nn.Parameter(self.mean.new_tensor(-1.5))

    def covariance(self, age: Tensor, history: Points) -> Tensor:
        basis = self.basis(age, history)
        return basis * self._starting_variances() @ basis.mT

    def forecast_covariance(self, age: Tensor, history: Points) -> Tensor:
        basis = self.basis(age, history)
        return basis * self.variances(history)[:, None] @ basis.mT

    def basis(self, age: Tensor, history: Points) -> Tensor:
        """[cells, n, 2 + points] the basis functions at `age`."""
        apart = (age[:, :, None] - history.age[:, None]) / positive(self.log_width)
        return torch.cat([self.powers(age), (-apart.square() / 2).exp() * history.valid[:, None]], 2)

    def variances(self, history: Points) -> Tensor:
        """[cells, 2 + points] each weight's prior variance, 1 / alpha, by MacKay's update alpha = gamma / mu^2."""
        basis = self.basis(history.age, history) * history.valid[:, :, None]
        both = torch.cat([basis, self.departure(history)], 2)
        variances = self._starting_variances().expand(len(basis), -1)
        for _ in range(self.iterations):
            root = self.noisy_root(basis * variances[:, None] @ basis.mT, history)
            white, departure = torch.linalg.solve_triangular(root, both, upper=False).split(basis.shape[2], 2)
            sparsity, quality = white.square().sum(1), (white * departure).sum(1)
            # Weights that these points cannot see, such as the slope at age 0, keep their variance.
            variances = (variances * quality.square() / sparsity).where(sparsity > 1e-9, variances)
        return variances

    def _starting_variances(self) -> Tensor:
        return positive(torch.cat([self.log_spread, self.log_amplitude.expand(self.points)])) ** 2
