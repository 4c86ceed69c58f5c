"""Recursive Levenberg-Marquardt as a `torch.optim.Optimizer`."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, fields
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from rulnet.errors import RulnetError
from rulnet.optim.recursion import Continued, Linearization, Recursion, Settings, update

Sample = Tensor | Linearization

_WANTS_ERRORS = (
    "RecursiveLM.step takes a closure, which must return the errors (prediction minus target, for each member) "
    "as a tensor that still has its graph: do not detach it or call backward."
)


class RecursiveLM(Optimizer):
    """Least squares one sample at a time, with a running inverse Hessian (Liu et al. 2010, eqs. 4 to 8).

        optimizer = RecursiveLM(network.parameters())
        for x, y in samples:
            optimizer.step(lambda: network(x) - y)

    The closure returns **errors**, prediction minus target, not a loss, and does not call `backward`. Autograd
    then gives the Jacobian, at one backward pass for each error. The closure may instead return a `Linearization`
    whose columns follow the flattened parameters, or an iterator of either kind: the weights are updated before
    each next item is asked for. `rulnet.optim.recursion` states the algorithm.

    Args:
        params: one group of float32 or float64 tensors on one device; q numbers in all.
        forgetting: lambda, by which each sample discounts those before it. Keep `1 - forgetting` below 1 / q:
            each weight is damped only every q samples, and the matrix winds up in between.
        damping: mu at the start. 0 gives recursive Gauss-Newton.
        damping_factor: k. The damping is divided by it when the squared error falls from one sample to the next,
            and multiplied by it when the error rises. 1 keeps the damping fixed.
        damping_range: that rule may move the damping by at most this factor, up or down.
        initial_variance: alpha_N, the diagonal of the inverse Hessian at the start.
        ensemble: the first axis of every parameter, and of the errors, counts independent networks.
        max_memory_gb: a network whose matrices would need more is refused.
    """

    def __init__(
        self,
        params: ParamsT,
        *,
        forgetting: float = Settings.forgetting,
        damping: float = Settings.damping,
        damping_factor: float = Settings.damping_factor,
        damping_range: float = Settings.damping_range,
        initial_variance: float = Settings.initial_variance,
        ensemble: bool = False,
        max_memory_gb: float = 2.0,
    ) -> None:
        settings = Settings(forgetting, damping, damping_factor, damping_range, initial_variance)
        super().__init__(params, asdict(settings) | {"ensemble": ensemble})
        weights = self._parameters()
        if not weights:
            raise RulnetError("RecursiveLM has nothing to train: no parameter requires a gradient.")
        if len({(p.dtype, p.device) for p in weights}) > 1 or weights[0].dtype not in (torch.float32, torch.float64):
            raise RulnetError("RecursiveLM needs all parameters on one device, and all float32 or all float64.")
        if self.param_groups[0]["ensemble"] and any(p.ndim == 0 or len(p) != len(weights[0]) for p in weights):
            raise RulnetError("With ensemble=True, the first axis of every parameter must count the members.")
        members, size = self._members(), sum(p.numel() for p in weights) // self._members()
        needed = 2 * members * size**2 * weights[0].element_size() / 1e9  # symmetrising takes a second copy
        if not isinstance(max_memory_gb, int | float):
            raise RulnetError(f"max_memory_gb must be a number, not {max_memory_gb!r}.")
        if needed > max_memory_gb:
            raise RulnetError(
                f"RecursiveLM would need {needed:,.1f} GB for {members} x {size:,} x {size:,} numbers and a working "
                f"copy, above max_memory_gb={max_memory_gb:g}. Use a smaller network or Adam, or raise the limit."
            )

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups:
            raise RulnetError("RecursiveLM couples all weights in one matrix: pass them as a single group.")
        super().add_param_group(param_group)

    @torch.no_grad()
    def step(self, closure: Callable[[], Sample | Iterable[Sample]] | None = None) -> Tensor:  # type: ignore[override]
        """Learn what `closure` returns. The result is half the squared error before each update, averaged."""
        parameters, members = self._parameters(), self._members()
        settings = self._settings()
        # A lone parameter is updated where it lies; several are gathered, and written back after each sample.
        in_place = len(parameters) == 1 and parameters[0].is_contiguous()
        flat = [p.detach().reshape(members, -1) for p in parameters]
        weights = flat[0] if in_place else torch.cat(flat, 1)
        state = self.state[parameters[0]]
        recursion = Recursion(**state["recursion"]) if state else Recursion.start(weights, settings)

        losses = []
        with torch.enable_grad():
            result = None if closure is None else closure()
        if not isinstance(result, Iterable):
            raise RulnetError(_WANTS_ERRORS)
        samples = iter([result] if isinstance(result, Tensor | Linearization) else result)
        try:
            while True:
                with torch.enable_grad():
                    sample = next(samples, None)
                    if sample is None:
                        break
                    if not isinstance(sample, Linearization):
                        sample = linearize(sample, parameters, members)
                losses.append(update(weights, recursion, _finite(sample, weights), settings))
                if not in_place:
                    for parameter, part in zip(parameters, weights.split([f.shape[1] for f in flat], 1), strict=True):
                        parameter.copy_(part.reshape(parameter.shape))
        finally:
            state["recursion"] = recursion.state()
        if not losses:
            raise RulnetError("The closure of RecursiveLM.step gave no sample.")
        if isinstance(result, Continued):
            result.keep(recursion, settings)
        state["loss"] = torch.stack(losses).mean() / 2
        return state["loss"]

    def inverse_hessian(self) -> Tensor:
        """R as [q, q], or [members, q, q] for an ensemble."""
        matrix = self._recursion().matrix()
        return matrix if self.param_groups[0]["ensemble"] else matrix[0]

    def diagnostics(self) -> dict[str, float]:
        """The last step's root mean squared error, the damping and the trace of R, averaged over the members."""
        recursion, loss = self._recursion(), self.state[self._parameters()[0]].get("loss", torch.nan)
        return {
            "error": float(2 * loss) ** 0.5,
            "damping": float(recursion.damping.mean()),
            "trace": float(recursion.trace().mean()),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict(state_dict)
        for state in self.state.values():
            # torch would share these with `state_dict`, and the update changes them in place.
            saved = state.get("recursion", {})
            saved |= {key: value.clone() for key, value in saved.items() if isinstance(value, Tensor)}

    def _parameters(self) -> list[Tensor]:
        return [p for p in self.param_groups[0]["params"] if p.requires_grad]

    def _members(self) -> int:
        return len(self._parameters()[0]) if self.param_groups[0]["ensemble"] else 1

    def _settings(self) -> Settings:
        return Settings(**{setting.name: self.param_groups[0][setting.name] for setting in fields(Settings)})

    def _recursion(self) -> Recursion:
        parameters = self._parameters()
        if state := self.state[parameters[0]]:
            return Recursion(**state["recursion"])
        weights = torch.cat([p.detach().reshape(self._members(), -1) for p in parameters], 1)
        return Recursion.start(weights, self._settings())


def linearize(errors: Tensor, parameters: Sequence[Tensor], members: int = 1) -> Linearization:
    """`errors` with their Jacobian from autograd. Members share no weight, so one backward pass serves all."""
    if not isinstance(errors, Tensor) or not errors.requires_grad or errors.numel() % members or not errors.numel():
        raise RulnetError(_WANTS_ERRORS)
    errors = errors.reshape(members, -1)
    rows = []
    for error in errors.sum(0):
        gradients = torch.autograd.grad(error, parameters, retain_graph=True, materialize_grads=True)
        rows.append(torch.cat([gradient.reshape(members, -1) for gradient in gradients], 1))
    return Linearization(errors.detach().to(rows[0].dtype), torch.stack(rows, 1))


def _finite(sample: Linearization, weights: Tensor) -> Linearization:
    """`sample`, with each error that is not finite left out: one missing target would ruin R for good."""
    errors, jacobian = sample
    if errors.ndim != 2 or jacobian.shape != (weights.shape[0], errors.shape[1], weights.shape[1]):
        raise RulnetError(
            f"A Linearization needs errors [{len(weights)}, outputs] and a Jacobian [{len(weights)}, outputs, "
            f"{weights.shape[1]}], not {list(errors.shape)} and {list(jacobian.shape)}."
        )
    if errors.is_cpu and math.isfinite(errors.sum()):  # on another device, looking would mean waiting for it
        return sample
    usable = errors.isfinite()
    return Linearization(errors.where(usable, 0), jacobian.where(usable[:, :, None], 0))
