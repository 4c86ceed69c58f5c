"""The classical recurrent network with which Liu et al. (2010) compare theirs."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from rulnet.models.recurrent.closed_loop import ClosedLoop
from rulnet.models.recurrent.network import Network
from rulnet.models.recurrent.signals import Signals

GRADIENT_DESCENT = {"steps": 150, "lr": 0.03, "schedule": "cosine"}


class Rnn(ClosedLoop):
    """Elman networks with the ARNN's layers and own inputs, trained by back-propagation through time and then frozen.

    The arguments are those of `Arnn`.
    """

    name = "rnn"
    optimizers: ClassVar[Mapping[str, Mapping[str, Any]]] = {"adam": GRADIENT_DESCENT}

    def __init__(
        self,
        members: int = 50,
        layers: Sequence[int] = (6, 8, 4),
        depth: int = 4,
        output: str = "fade",
        slow_inputs: bool = True,
        running_minimum: bool = True,
        steps_per_life: int = 28,
        step: float | None = None,
        robust: bool = True,
        draws: int = 8,
        mean_path: bool = False,
    ) -> None:
        signals = Signals(depth, output, slow_inputs, running_minimum, steps_per_life, step)
        network = Network(signals.width, layers, hidden_depth=1)
        super().__init__(
            network,
            signals,
            members=members,
            draws=draws,
            robust=robust,
            mean_path=mean_path,
        )
