"""Accelerated degradation: a cell's drift is the fleet's, times a factor that its stresses set.

    log factor = sum over stresses of coefficient * (stress - the training cells' mean)

A temperature T enters as -1 / (k T), so its coefficient is Arrhenius's activation energy.
"""

from typing import Any

import torch
from torch import Tensor, nn

from rulnet.fleet import Fleet
from rulnet.models.selection import Scale, select_inputs, shrinkage
from rulnet.models.stress_law import coordinate, temperature_unit
from rulnet.models.wiener.inference import Evidence, Parameters

TEMPERATURE = "temperature_c"

#: Cells whose temperatures differ by less than this, in degrees, shared a chamber.
_LEAST_TEMPERATURE_RANGE = 2.0
#: A stress further from the training cells' mean, in their standard deviations, counts as lying this far.
_FURTHEST_SCORE = 8.0
#: The log of the factor and its variance stay within this, so that the drift's moments stay finite.
_LARGEST_LOG = 20.0
#: Added to the stresses' variances of 1, so that nearly collinear ones can be told from one another.
_RIDGE = 1e-6


class Acceleration(nn.Module):
    """The stresses on offer in training, and the coefficients of those that were found to matter."""

    chosen: Tensor  # [chosen] indices into `names`; the other buffers follow this order
    centre: Tensor
    spread: Tensor
    coefficients: Tensor  # of the log factor, for each standard deviation of a stress
    coefficient_covariance: Tensor  # [chosen, chosen]
    stress_covariance: Tensor  # [chosen, chosen] of the standardised stresses, among the training cells

    def __init__(self) -> None:
        super().__init__()
        self.names: list[str] = []
        self.register_buffer("chosen", torch.zeros(0, dtype=torch.long))
        for name in ("centre", "spread", "coefficients"):
            self.register_buffer(name, torch.zeros(0, dtype=torch.float64))
        for name in ("coefficient_covariance", "stress_covariance"):
            self.register_buffer(name, torch.zeros(0, 0, dtype=torch.float64))

    def get_extra_state(self) -> dict[str, Any]:
        return {"names": list(self.names)}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.names = list(state["names"])

    def offer(self, cells: Fleet) -> None:
        """Consider these training cells' covariates, and their temperature if it differs between them."""
        self.names = list(cells.covariates)
        temperature = _mean_temperature(cells)
        known = temperature[temperature.isfinite()]
        if TEMPERATURE not in self.names and len(known) and known.max() - known.min() >= _LEAST_TEMPERATURE_RANGE:
            self.names.append(TEMPERATURE)

    def stresses(self, cells: Fleet) -> Tensor | None:
        """[cells, names] with NaN where unknown, or None if no stress is on offer."""
        if not self.names:
            return None
        given = {TEMPERATURE: _mean_temperature(cells), **cells.covariates}
        unknown = torch.full_like(cells.last_cycle, torch.nan)
        columns = [given.get(name, unknown) for name in self.names]
        pairs = zip(self.names, columns, strict=True)
        return torch.stack([coordinate(name, own) for name, own in pairs], 1)

    def fit(self, stresses: Tensor, seen: Evidence) -> None:
        """Choose the stresses that matter, and regress the log of each cell's own drift on them."""
        log_drift, measured = _log_drifts(seen)
        stresses, log_drift = stresses[measured], log_drift[measured]
        self.chosen = self.chosen.new_tensor(select_inputs(stresses, log_drift))
        scale = Scale.of(stresses[:, self.chosen])
        self.centre, self.spread = scale
        scores = scale.scores(stresses[:, self.chosen]).nan_to_num(0.0)

        cells = len(scores)
        response = log_drift - log_drift.mean()
        gram = scores.T @ scores + _RIDGE * torch.eye(len(self.chosen), dtype=scores.dtype, device=scores.device)
        self.coefficients = shrinkage(cells) * torch.linalg.solve(gram, scores.T @ response)
        residual_var = (response - scores @ self.coefficients).square().sum() / max(cells - len(self.chosen) - 1, 1)
        self.coefficient_covariance = shrinkage(cells) * residual_var * torch.linalg.inv(gram)
        norms = gram.diagonal().sqrt()
        self.stress_covariance = gram / norms / norms[:, None]

    def log_factor(self, stresses: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance of each cell's log factor, each [cells].

        The variance is that of the coefficients, plus that of the stresses which the cell lacks. Those are taken as
        jointly normal with the ones it has.
        """
        scores = Scale(self.centre, self.spread).scores(stresses[:, self.chosen])
        known = scores.isfinite()
        scores = scores.where(known, 0).clamp(-_FURTHEST_SCORE, _FURTHEST_SCORE)
        # The covariance of the known stresses, with the identity in the rows and columns of the others.
        among_known = self.stress_covariance * (known[:, :, None] & known[:, None]) + torch.diag_embed(~known)
        expected = torch.linalg.solve(among_known, scores[:, :, None])[:, :, 0] @ self.stress_covariance
        with_factor = (self.stress_covariance @ self.coefficients) * known
        explained = (with_factor * torch.linalg.solve(among_known, with_factor[:, :, None])[:, :, 0]).sum(1)
        of_stresses = (self.coefficients @ self.stress_covariance @ self.coefficients - explained).clamp_min(0)
        of_coefficients = (expected @ self.coefficient_covariance * expected).sum(1)
        mean = (expected @ self.coefficients).clamp(-_LARGEST_LOG, _LARGEST_LOG)
        return mean, (of_stresses + of_coefficients).clamp_max(_LARGEST_LOG)

    def accelerated(self, prior: Parameters, stresses: Tensor | None) -> Parameters:
        """`prior` with each cell's own drift: the mean and variance of the fleet's times a log-normal factor."""
        if stresses is None or not len(self.chosen):
            return prior
        log_mean, log_var = self.log_factor(stresses)
        factor = (log_mean + log_var / 2).exp()
        variance = prior.drift_var * log_var.exp() + prior.drift_mean**2 * log_var.expm1()
        return prior._replace(drift_mean=factor * prior.drift_mean, drift_var=factor**2 * variance)

    def unstressed(self, prior: Parameters, stresses: Tensor, seen: Evidence) -> Parameters:
        """`prior` with the mean and variance of the cells' own drifts, each divided by its factor."""
        if not len(self.chosen):
            return prior
        aged = seen.steps > 0
        log_mean, log_var = self.log_factor(stresses[aged])
        factor = (log_mean + log_var / 2).exp()
        drifts = seen.own_drift[aged] / factor
        # Each quotient counts by its precision. A small factor magnifies the noise, and an uncertain one adds its own.
        between_cells = (drifts - drifts.median()).square().median()
        of_noise = 1 / (seen.information[aged] * factor**2)
        of_factor = drifts.median() ** 2 * log_var.expm1()
        weights = 1 / (between_cells + of_noise + of_factor)
        weights = weights / weights.sum()
        mean = weights @ drifts
        return prior._replace(drift_mean=mean, drift_var=weights @ (drifts - mean) ** 2)

    def readable(self) -> dict[str, float]:
        """Each stress's coefficient in its own unit, which is 0 for one that was left out."""
        found = dict(zip(self.chosen.tolist(), (self.coefficients / self.spread).tolist(), strict=True))
        kinds = ["activation_energy_ev" if temperature_unit(name) else "log_drift_per" for name in self.names]
        return {f"{kinds[index]}/{name}": found.get(index, 0.0) for index, name in enumerate(self.names)}


def _mean_temperature(cells: Fleet) -> Tensor:
    return cells.temperature.where(cells.mask, torch.nan).nanmean(1)


def _log_drifts(seen: Evidence) -> tuple[Tensor, Tensor]:
    """The log of each cell's own drift, and the mask of the cells that have aged long enough to show theirs.

    A drift that is lost in its noise has no logarithm to speak of, and counts as its standard error.
    """
    standard_error = seen.information.rsqrt()
    typical = seen.own_drift[seen.steps > 0].median()
    return seen.own_drift.maximum(standard_error).log(), standard_error < seen.own_drift.maximum(typical)
