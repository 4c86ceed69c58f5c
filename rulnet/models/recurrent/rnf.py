"""The recurrent neuro-fuzzy predictor with which Liu et al. (2010) compare their network."""

from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor

from rulnet.errors import RulnetError
from rulnet.models.recurrent.closed_loop import ClosedLoop
from rulnet.models.recurrent.signals import Signals

_DEEPEST = 6


class FuzzyRules:
    """The `Dynamics` of a first-order Takagi-Sugeno system, with a feedback link on each membership function.

    Each of the first `premises` inputs is "large" to the degree sigmoid(slope x + offset + feedback h), where h is
    that degree one step earlier, and "small" for the rest. A rule stands for each combination, fires with the
    product of its degrees and answers with a linear function of all `inputs`. The strengths always sum to 1.
    """

    def __init__(self, inputs: int, premises: int) -> None:
        self.inputs, self.memory = inputs, premises
        self.size = 3 * premises + 2**premises * (inputs + 1)

    def initial(self, members: int, generator: torch.Generator) -> Tensor:
        weights = 0.2 * torch.rand(members, self.size, generator=generator, device=generator.device) - 0.1
        weights[:, : self.memory] += 1  # slopes at which "small" and "large" part the inputs' range
        return weights

    def remember(self, weights: Tensor, inputs: Tensor, hidden: Tensor) -> Tensor:
        slope, offset, feedback = weights[:, None, : 3 * self.memory].chunk(3, 2)
        return (slope * inputs[:, :, : self.memory] + offset + feedback * hidden).sigmoid()

    def respond(self, weights: Tensor, inputs: Tensor, hidden: Tensor) -> tuple[Tensor, Tensor]:
        large = self.remember(weights, inputs, hidden)
        rules = weights[:, 3 * self.memory :].unflatten(1, (-1, self.inputs + 1))
        answers = torch.baddbmm(rules[:, :, -1:], rules[:, :, :-1], inputs.mT)
        # Blending the rules in pairs, premise by premise, is the sum weighted by the products.
        for degree in large.mT.contiguous().split(1, 1):
            if_small, if_large = answers.chunk(2, 1)
            answers = if_small.lerp(if_large, degree)
        return answers[:, 0], large


class Rnf(ClosedLoop):
    """An ensemble of `FuzzyRules` on the present level and the `depth` before it, trained by gradient descent.

    Temperature enters the rules' answers only. The arguments are those of `Arnn`.
    """

    name = "rnf"
    optimizers: ClassVar[Mapping[str, Mapping[str, Any]]] = {"adam": {"steps": 100, "lr": 0.05, "schedule": "cosine"}}

    def __init__(
        self,
        members: int = 50,
        depth: int = 3,
        output: str = "fade",
        running_minimum: bool = True,
        steps_per_life: int = 28,
        step: float | None = None,
        robust: bool = True,
        draws: int = 8,
        mean_path: bool = False,
    ) -> None:
        signals = Signals(depth, output, False, running_minimum, steps_per_life, step)
        if depth > _DEEPEST:
            raise RulnetError(f"model.depth={depth} would need {2 ** (depth + 1)} fuzzy rules. Use {_DEEPEST} or less.")
        rules = FuzzyRules(signals.width, premises=depth + 1)
        super().__init__(
            rules,
            signals,
            members=members,
            draws=draws,
            robust=robust,
            mean_path=mean_path,
        )
