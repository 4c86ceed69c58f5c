"""The multi-phase model under the paper's symbols."""

from typing import NamedTuple, Self

import torch

from rulnet.fleet import Fleet
from rulnet.models.rests.multiphase import Multiphase
from rulnet.models.rests.multiphase.inference import Jumps
from rulnet.models.wiener.inference import Parameters


class Theta(NamedTuple):
    """The paper's parameters, in the order of its Table 2, for a signal that rises."""

    mu: float
    sigma_b: float
    mu1: float
    mu3: float
    sigma1: float
    sigma3: float
    lambda2: float

    @classmethod
    def of(cls, model: Multiphase) -> Self:
        found = model.diagnostics()
        means = found["transient_mean"], found["lasting_mean"]
        spreads = found["transient_var"] ** 0.5, found["lasting_var"] ** 0.5
        return cls(found["drift_mean"], found["diffusion_var"] ** 0.5, *means, *spreads, found["decay"])

    def mirrored(self) -> Self:
        """For a signal that falls, as capacity does, and back."""
        return self._replace(mu=-self.mu, mu1=-self.mu1, mu3=-self.mu3)

    @property
    def wiener(self) -> Parameters:
        return Parameters(*torch.tensor([self.mu, 0, self.sigma_b**2, 0], dtype=torch.float64))

    @property
    def jumps(self) -> Jumps:
        values = [self.mu1, self.sigma1**2, self.mu3, self.sigma3**2, self.lambda2]
        return Jumps(*torch.tensor(values, dtype=torch.float64))

    def model(self, cells: Fleet, paths: int = 1000) -> Multiphase:
        """The paper's form at these values, ready to go on fitting `cells` or to forecast."""
        model = Multiphase(form="paper", paths=paths).requires_grad_(False)
        model.prepare(cells)
        model.wiener.set_prior(self.wiener)
        model.set_jumps(self.jumps)
        return model
