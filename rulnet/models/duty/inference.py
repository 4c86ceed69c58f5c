"""The posterior of the shared weights and of each cell's own, by Laplace's method.

Readings scatter about the law, and each kind of a cell's own weights about zero, by Student's t. So one bad reading or
one collapsing cell moves nothing else. Each iteration takes a Gauss-Newton step, in which the cells' own weights are
eliminated cell by cell, and then MacKay's update of the variances, which raises the marginal likelihood.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from rulnet.models.duty.law import Law, Losses, Own, Seen
from rulnet.models.duty.segments import Histories, Timeline

#: The degrees of freedom of every Student's t.
TAILS = 4
#: Standard deviations before any test. Each counts as one observation.
_OWN_SPREADS = Own(offset=0.002, pace=0.1, wander=0.15, slopes=0.05, recovery=0.06)
_NOISE = 0.004
_HALVINGS = 6
_OWN_ITERATIONS = 12


class CellFit(NamedTuple):
    """What is known of each cell by itself."""

    own: Tensor  # [cells, own weights] the mode
    scales: Tensor  # [cells, kinds of own weights] their variances, over those of a typical cell
    trust: Tensor  # [cells, readings] each reading's precision, over that of a typical one


class Conditional(NamedTuple):
    """Each cell's own weights given the shared ones: normal about `own + step - gain @ (change of the shared)`."""

    variance: Tensor  # [cells, own weights, own weights]
    step: Tensor  # [cells, own weights]
    pull: Tensor  # [cells, own weights, readings] the derivative of the mode by each reading


class Posterior(nn.Module):
    """A law, with the variances that were learnt and the uncertainty that is left."""

    log_spreads: Tensor  # [groups] of `Law.groups`
    factor: Tensor  # [weights, weights] the Cholesky factor of the shared weights' precision

    def __init__(self, law: Law) -> None:
        super().__init__()
        self.law, like = law, law.prior_mean
        self.register_buffer("log_spreads", like.new_tensor([spread for *_, spread in law.groups]).log())
        self.register_buffer("factor", self.prior_precision().sqrt().diag())
        self.log_own_spreads = nn.Parameter(like.new_tensor(_OWN_SPREADS).log())
        self.log_noise = nn.Parameter(like.new_tensor(2.5 * _NOISE).log())

    def prior_precision(self) -> Tensor:
        """[weights]"""
        return _repeated((-2 * self.log_spreads).exp(), [size for _, size, _ in self.law.groups])

    def typical(self, cells: Histories) -> CellFit:
        """Cells of which nothing is known yet."""
        count, like = len(cells.loss), cells.loss
        return CellFit(like.new_zeros(count, sum(self.law.own_sizes)), like.new_ones(count, 5), cells.mask.to(like))

    def conditional(self, cells: Histories, fit: CellFit, value: Tensor, by_own: Tensor) -> Conditional:
        """From the `value` of the law at the readings, and its derivatives there."""
        prior = self._own_precision(fit)
        weighted = by_own.mT * self._reading_precision(fit)[:, None]
        variance = torch.cholesky_inverse(torch.linalg.cholesky(weighted @ by_own + prior.diag_embed()))
        pull = variance @ weighted
        step = pull @ (cells.loss - value)[..., None] - variance @ (prior * fit.own)[..., None]
        return Conditional(variance, step[..., 0], pull)

    def negative_log_density(self, cells: Histories) -> Tensor:
        """Of the readings and the shared weights, for each reading. The cells' own weights are integrated out.

        For that, the law is taken as linear in them, and their tails as normal.
        """
        fit, seen = self.typical(cells), self.law.see(Timeline.at_readings(cells.segments))
        found = self.law.losses(self.law.weights, fit.own, seen)
        variance, step, _ = self.conditional(cells, fit, found.value, found.by_own)
        misfit = cells.loss - found.value - (found.by_own @ step[..., None])[..., 0]
        prior = self._own_precision(fit)
        total = (self._reading_precision(fit) * misfit**2).sum() + (prior * step**2 - prior.log()).sum()
        total = total - variance.logdet().sum() + self._penalty(self.law.weights)
        return total / 2 / cells.mask.sum() + self.log_noise

    @torch.no_grad()
    def fit_cells(self, cells: Histories) -> CellFit:
        """The mode of each cell's own weights, with the shared ones as they are."""
        fit, seen = self.typical(cells), self.law.see(Timeline.at_readings(cells.segments))
        weights = self.law.weights
        for iteration in range(_OWN_ITERATIONS):
            found = self.law.losses(weights, fit.own, seen)
            variance, step, pull = self.conditional(cells, fit, found.value, found.by_own)
            before = self._costs(weights, fit, cells, seen)
            for _ in range(_HALVINGS):
                better = self._costs(weights, fit._replace(own=fit.own + step), cells, seen) <= before + 1e-9
                if better.all():
                    break
                step = step.where(better[:, None], step / 3)
            fit = fit._replace(own=fit.own + step)
            if iteration >= _OWN_ITERATIONS // 3:
                fit = self._reweighted(cells, fit, seen, variance.diagonal(0, 1, 2), (found.by_own * pull.mT).sum(-1))
        return fit

    @torch.no_grad()
    def improve(self, cells: Histories, fit: CellFit, learn: bool = True) -> CellFit:
        """One iteration on the cells of a test. Unless it is to `learn`, the variances stay but for the noise."""
        law, seen = self.law, self.law.see(Timeline.at_readings(cells.segments))
        found = law.losses(law.weights, fit.own, seen)
        given = self.conditional(cells, fit, found.value, found.by_own)
        gain = given.pull @ found.by_weights
        unexplained = found.by_weights - found.by_own @ gain
        variance, step = self._shared_step(cells, fit, found, given, unexplained)
        own_step = given.step - gain @ step
        mean, own_mean = law.weights + step, fit.own + own_step  # of the linearised law, to which `variance` belongs
        fit = self._descend(cells, fit, seen, found, given.pull, (step, own_step))

        leverage = (found.by_own * given.pull.mT).sum(-1)
        determined = 1 - variance.diag() * self.prior_precision()
        own_variance = given.variance.diagonal(0, 1, 2) + (gain @ variance * gain).sum(-1)
        own_determined = 1 - own_variance * self._own_precision(fit)
        misfit = cells.loss - law.losses(law.weights, fit.own, seen, derive=False).value
        readings = cells.mask.sum()
        free = (readings - determined.sum() - own_determined.sum()).clamp_min(0.1 * readings)
        self.log_noise.copy_(_log_spread((fit.trust * misfit**2).sum(), free, _NOISE))
        if not learn:
            return fit
        squares = (_sums(own_mean**2, law.own_sizes) / fit.scales).sum(0)
        counts = _sums(own_determined.sum(0), law.own_sizes)
        self.log_own_spreads.copy_(_log_spread(squares, counts, squares.new_tensor(_OWN_SPREADS)))
        fit = self._reweighted(cells, fit, seen, own_variance, leverage)
        self._learn_shared(mean, variance, determined)
        return fit

    def _shared_step(
        self, cells: Histories, fit: CellFit, found: Losses, given: Conditional, unexplained: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The variance of the shared weights, and their Gauss-Newton step."""
        prior, mask = self.prior_precision(), cells.mask
        weighted = (found.by_weights * self._reading_precision(fit)[..., None])[mask].T
        precision = weighted @ unexplained[mask]
        self.factor = torch.linalg.cholesky((precision + precision.T) / 2 + prior.diag())
        variance = torch.cholesky_inverse(self.factor)
        misfit = cells.loss - found.value - (found.by_own @ given.step[..., None])[..., 0]
        return variance, variance @ (weighted @ misfit[mask] - prior * (self.law.weights - self.law.prior_mean))

    def _descend(
        self, cells: Histories, fit: CellFit, seen: Seen, found: Losses, pull: Tensor, steps: tuple[Tensor, Tensor]
    ) -> CellFit:
        """Take as much of the shared and the own `steps` as lowers the cost.

        Each cell's own weights also make up for how far the law bends away from its tangent on the way.
        """
        law, (step, own_step) = self.law, steps
        tangent = found.by_weights @ step + (found.by_own @ own_step[..., None])[..., 0]
        before = self._costs(law.weights, fit, cells, seen).sum() + self._penalty(law.weights)
        for share in (0.5**halvings for halvings in range(_HALVINGS)):
            moved, plain = law.weights + share * step, fit._replace(own=fit.own + share * own_step)
            bent = law.losses(moved, plain.own, seen, derive=False).value - found.value - share * tangent
            mended = fit._replace(own=plain.own - (pull @ bent[..., None])[..., 0])
            costs, choice = torch.stack([self._costs(moved, own, cells, seen) for own in (plain, mended)]).min(0)
            if costs.sum() + self._penalty(moved) < before:
                law.weights.copy_(moved)
                return fit._replace(own=mended.own.where(choice[:, None] == 1, plain.own))
        return fit

    def _learn_shared(self, mean: Tensor, variance: Tensor, determined: Tensor) -> None:
        law = self.law
        kinds, sizes, first = zip(*law.groups, strict=True)
        squares = _sums((mean - law.prior_mean) ** 2, sizes)
        learnt = _log_spread(squares, _sums(determined, sizes), squares.new_tensor(first))
        self.log_spreads = learnt.where(
            squares.new_tensor([kind == "recovery" for kind in kinds]) > 0, self.log_spreads
        )
        runs = torch.arange(len(variance), device=variance.device).split(sizes)
        starts = [position for position, kind in enumerate(kinds) if kind == "departure"]
        for mechanism, position in zip(law.mechanisms, starts, strict=True):
            if len(rate := runs[position]):
                shape = runs[position + 1][-len(rate) :]
                size = mechanism.departure.size
                rebased = mechanism.departure.refit(mean[rate], variance[rate][:, rate])
                law.weights[rate] = rebased @ law.weights[rate]
                law.weights[shape] = rebased @ law.weights[shape] * mechanism.departure.size / size

    def _reweighted(self, cells: Histories, fit: CellFit, seen: Seen, variance: Tensor, leverage: Tensor) -> CellFit:
        """`fit` with the scales that Student's t gives each reading, and each kind of a cell's own weights."""
        sizes = self.law.own_sizes
        determined = _sums(1 - variance * self._own_precision(fit), sizes).clamp_min(0)
        scales = (TAILS + _sums(fit.own**2, sizes) * (-2 * self.log_own_spreads).exp()) / (TAILS + determined)
        misfit = cells.loss - self.law.losses(self.law.weights, fit.own, seen, derive=False).value
        score = misfit**2 * (-2 * self.log_noise).exp() / (1 - leverage).clamp_min(0.1)
        return CellFit(fit.own, scales, cells.mask * (TAILS + 1) / (TAILS + score))

    def _costs(self, weights: Tensor, fit: CellFit, cells: Histories, seen: Seen) -> Tensor:
        misfit = cells.loss - self.law.losses(weights, fit.own, seen, derive=False).value
        return (self._reading_precision(fit) * misfit**2).sum(1) + (self._own_precision(fit) * fit.own**2).sum(1)

    def _penalty(self, weights: Tensor) -> Tensor:
        return (self.prior_precision() * (weights - self.law.prior_mean) ** 2).sum()

    def _own_precision(self, fit: CellFit) -> Tensor:
        return _repeated((-2 * self.log_own_spreads).exp() / fit.scales, self.law.own_sizes)

    def _reading_precision(self, fit: CellFit) -> Tensor:
        return fit.trust * (-2 * self.log_noise).exp()


def _log_spread(squares: Tensor, count: Tensor, first: Tensor | float) -> Tensor:
    """MacKay's update: a variance is the sum of `squares` over the `count` of weights that the data determine."""
    return ((first**2 + squares) / (1 + count.clamp_min(0))).log() / 2


def _sums(values: Tensor, sizes: Sequence[int]) -> Tensor:
    return torch.stack([run.sum(-1) for run in values.split(list(sizes), -1)], -1)


def _repeated(values: Tensor, sizes: Sequence[int]) -> Tensor:
    return values.repeat_interleave(torch.tensor(sizes, device=values.device), -1)
