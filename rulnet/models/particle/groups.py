"""How the learnt prior differs between cells: by groups of like cells, and by their stresses.

    p(group | x) is proportional to share[group] * Normal(x; stress_mean[group], stress_deviation[group])
    p(parameters | group, x) = StudentT(the fleet's mean + shift[group] + slopes @ x, the group's own scale)

Here x holds the standard scores of a cell's stresses. Nobody labels the groups: training finds them.
"""

import torch
from torch import Tensor, nn

from rulnet.models.particle.mixture import Mixture, inverse, log_determinant, lower_triangular

#: A fleet gets one group for so many training cells.
_CELLS_PER_GROUP = 10
#: A group's scale is drawn towards the common one, as if by so many more cells.
_SCALE_CELLS = 10.0
#: Its share, and the distribution of its stresses, are drawn towards the fleet's as if by so many more cells.
_SHARE_CELLS = 1.0
_STRESS_CELLS = 0.3
#: The standard deviations of the normal priors on shifts and slopes, in free coordinates.
_SHIFT_SD = 0.5
_SLOPE_SD = 0.2
#: A stress beyond those of the training cells is taken as uncertain by this share of the excess.
_EXTRAPOLATION_STD = 0.5


class Groups(nn.Module):
    """Each group's departure from the fleet's prior, and the effect of the stresses. `prepare` sizes them."""

    lowest: Tensor  # [stresses] of the training cells' scores, as is `highest`
    highest: Tensor

    def __init__(self, parameters: int, most: int) -> None:
        super().__init__()
        self.size, self.most = parameters, most
        self._allocate(groups=1, scores=torch.zeros(1, 0, dtype=torch.float64))

    def _allocate(self, groups: int, scores: Tensor) -> None:
        def zeros(*shape: int, trained: bool = True) -> nn.Parameter:
            return nn.Parameter(scores.new_zeros(shape), requires_grad=trained and 0 not in shape)

        stresses = scores.shape[1]
        self.share_logit = zeros(groups, trained=groups > 1)
        self.shift = zeros(groups, self.size, trained=groups > 1)
        self.whitening = zeros(groups, self.size, self.size, trained=groups > 1)  # applied after the fleet's
        self.slopes = zeros(self.size, stresses)
        self.stress_mean = zeros(groups, stresses)
        self.stress_log_deviation = zeros(groups, stresses)
        self.register_buffer("lowest", scores.nan_to_num(0.0).amin(0))
        self.register_buffer("highest", scores.nan_to_num(0.0).amax(0))

    @torch.no_grad()
    def prepare(self, scores: Tensor) -> None:
        """Start afresh, for training cells with these [cells, stresses] scores."""
        self._allocate(min(max(len(scores) // _CELLS_PER_GROUP, 1), self.most), scores)

    @torch.no_grad()
    def start_apart(self, free: Tensor, scores: Tensor, lives: Tensor) -> None:
        """Deal the cells to the groups in order of their `lives`, since groups that start alike seldom part.

        `free` [cells, parameters] are their posterior means.
        """
        for group, members in enumerate(lives.argsort(stable=True).tensor_split(len(self.shift))):
            self.shift[group] = free[members].mean(0) - free.mean(0)
            self.stress_mean[group] = scores[members].nan_to_num(0.0).mean(0)

    def log_joint(self, scores: Tensor) -> Tensor:
        """[cells, groups] the log-density, up to a constant, of each group together with a cell's known stresses."""
        white = (scores.nan_to_num(0.0)[:, None] - self.stress_mean) / self.stress_log_deviation.exp()
        log_density = -white.square() / 2 - self.stress_log_deviation
        return self.share_logit.log_softmax(0) + (log_density * scores.isfinite()[:, None]).sum(2)

    def mixture(self, mean: Tensor, whitening: Tensor, scores: Tensor) -> Mixture:
        """Each cell's prior, from the fleet's `mean` and `whitening` and the [cells, stresses] scores.

        A stress that a cell lacks is integrated out, which widens its prior along that stress's slopes.
        """
        known = scores.isfinite()[:, None]
        given = scores.nan_to_num(0.0)
        # Beyond the training cells' stresses, the nearest of theirs decide the group.
        nearest = scores.clamp(self.lowest, self.highest)
        excess = (scores - nearest).nan_to_num(0.0)
        expected = given[:, None].where(known, self.stress_mean)
        deviation = (_EXTRAPOLATION_STD * excess[:, None]).where(known, self.stress_log_deviation.exp())

        whitening = (lower_triangular(self.whitening) @ whitening)[None]
        if deviation.any():
            root = inverse(whitening)
            added = self.slopes * deviation[:, :, None]
            whitening = inverse(torch.linalg.cholesky_ex(root @ root.mT + added @ added.mT).L)
        return Mixture(self.log_joint(nearest).log_softmax(1), mean + self.shift + expected @ self.slopes.T, whitening)

    def penalty(self) -> Tensor:
        """What keeps a group from closing on its few members, and the slopes from following chance."""
        whitening = lower_triangular(self.whitening)
        scales = (whitening.square().sum() - whitening.shape[0] * self.size) / 2 - log_determinant(whitening).sum()
        shares = -self.share_logit.log_softmax(0).sum()
        precision = (-2 * self.stress_log_deviation).exp()
        stresses = (precision * (1 + self.stress_mean.square()) / 2 + self.stress_log_deviation).sum()
        shifts = (self.shift / _SHIFT_SD).square().sum() / 2
        slopes = (self.slopes / _SLOPE_SD).square().sum() / 2
        return _SCALE_CELLS * scales + _SHARE_CELLS * shares + _STRESS_CELLS * stresses + shifts + slopes
