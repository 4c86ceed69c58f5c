"""An ensemble of one-step predictors that forecasts by feeding back its own output."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import huber_loss

from rulnet.distributions import Empirical, RulLaw
from rulnet.fleet import Fleet
from rulnet.models.base import Model
from rulnet.models.recurrent.levels import PHASES
from rulnet.models.recurrent.network import Dynamics
from rulnet.models.recurrent.paths import Paths
from rulnet.models.recurrent.samples import Batch, Samples
from rulnet.models.recurrent.signals import Recent, Signals, Tracks
from rulnet.models.settings import require_at_least
from rulnet.numerics.random import seeded
from rulnet.numerics.windows import interpolate

_MEDIAN_SIZE = 0.6745  # of a standard normal draw
_ERROR_LIMIT, _RESIDUAL_LIMIT = 3.0, 5.0  # robust standard deviations
_RESIDUAL_QUANTILES = 1000
_RESIDUAL_CELLS = 256
#: A cell is `unfamiliar` if the median error of so many last steps is this many root mean square residuals.
_JUDGED_STEPS, _POOR_FIT = 5, 2.5
_HORIZON_LIVES = 3
_MOST_STEPS = 3000


class ClosedLoop(Model):
    """What `arnn`, `rnn` and `rnf` share. See `Arnn` for the arguments."""

    # Members that never saw a cell supply its residuals, so the intervals need no further fits.
    validation_folds = 0
    calibrate = False
    cells_per_chunk = 64

    error_limit: Tensor  # beyond it an error pulls no harder
    residuals: Tensor

    def __init__(
        self,
        network: Dynamics,
        signals: Signals,
        *,
        members: int,
        draws: int,
        shuffle: bool = True,
        robust: bool = True,
        mean_path: bool = False,
    ) -> None:
        super().__init__()
        require_at_least(1, members=members)
        require_at_least(0, draws=draws)
        self.network, self.signals = network, signals
        self.members, self.draws, self.shuffle, self.robust, self.mean_path = members, draws, shuffle, robust, mean_path
        self.weights = nn.Parameter(torch.zeros(members, network.size))
        self.register_buffer("error_limit", torch.tensor(1e9))
        self.register_buffer("residuals", torch.zeros(1))

    def prepare(self, cells: Fleet) -> None:
        tracks = self.signals.fit(cells)
        self.fit_network_to_inputs()
        if self.robust:
            self.error_limit = (_ERROR_LIMIT * _linear_error(tracks)).to(self.weights)
        self.samples = Samples(self._cast(tracks), self.members, self.draws > 0, seeded(self.seed, "hold out"))
        with torch.no_grad():
            self.weights.copy_(self.network.initial(self.members, seeded(self.seed, "weights")))

    def fit_network_to_inputs(self) -> None:
        """Resize the network and its weights, if their number of inputs can depend on the data."""

    def batch(self, cells: Fleet, step: int, generator: torch.Generator) -> Batch:
        self.samples.move_to(cells.device)  # each process of a DDP run has its own
        return self.samples.shuffled(generator) if self.shuffle else self.samples.in_order(step)

    def objective(self, batch: Batch) -> Tensor:
        """Half the squared one-step error (eq. 4), linear beyond `error_limit`, with gradients through time."""
        hidden = batch.pick(self.hidden_states(batch.inputs))
        output, _ = self.network.respond(self.weights, batch.pick(batch.inputs), hidden)
        return huber_loss(output, batch.targets, delta=float(self.error_limit))

    def shard(self, batch: Batch, rank: int, processes: int) -> tuple[Batch, float]:
        samples = batch.targets.shape[1]
        part = slice(min(rank, samples - 1), None, processes)
        shard = Batch(batch.inputs, batch.track[:, part], batch.step[:, part], batch.targets[:, part])
        return shard, shard.targets.shape[1] / samples if rank < samples else 0.0

    @torch.no_grad()
    def finish(self, cells: Fleet) -> None:
        """Keep the one-step errors that members make on cells they never saw, to add along the forecast paths."""
        samples = self.samples
        samples.move_to(cells.device)
        del self.samples
        if not self.draws:
            return
        taught = samples.tracks.valid[::PHASES, 0].nonzero()[:, 0]
        errors = []
        for chunk in taught[:: math.ceil(len(taught) / _RESIDUAL_CELLS)].split(16):
            index = (chunk[:, None] * PHASES + torch.arange(PHASES, device=chunk.device)).flatten()
            steps = int(samples.tracks.valid[index].sum(1).max())
            inputs, targets, valid = (values[index, :steps] for values in samples.tracks)
            inputs = inputs.expand(self.members, -1, -1, -1)
            output, _ = self.network.respond(self.weights, inputs[:, valid], self.hidden_states(inputs)[:, valid])
            judges = samples.held_out[:, index[valid.nonzero()[:, 0]] // PHASES]
            judges = judges | ~judges.any(0)  # a lone cell or member can only judge itself
            errors.append(targets[valid] - (output * judges).sum(0) / judges.sum(0))
        residuals = torch.cat(errors).sort().values
        if self.robust:
            limit = _RESIDUAL_LIMIT * residuals.abs().median() / _MEDIAN_SIZE
            residuals = residuals.clamp(-limit, limit)
        share = (torch.arange(_RESIDUAL_QUANTILES, device=residuals.device) + 0.5) / _RESIDUAL_QUANTILES
        self.residuals = residuals[(share * len(residuals)).long()]

    def forecast(self, state: Fleet, generator: torch.Generator) -> RulLaw:
        threshold = self.signals.to_level(state.threshold)
        # Young training cells say little of a life's length; the usual fade from start to threshold says more.
        at_usual_fade = self.signals.to_level(state.health[:, 0]) - threshold
        horizon = (_HORIZON_LIVES * at_usual_fade.maximum(self.signals.longest)).clamp_max(self._most_steps()).ceil()
        steps = self._paths(state).lives(threshold, horizon, generator)
        return Empirical(steps.double() * self.signals.step)

    def curve(self, state: Fleet, ahead: Tensor, levels: Tensor, generator: torch.Generator) -> Tensor:
        wanted = ahead / self.signals.step
        steps = math.ceil(float(wanted.max().clamp(1, self._most_steps())))
        band = self.signals.to_health(self._paths(state).band(steps, levels, generator)).flatten(0, 1)
        knots = torch.arange(steps + 1, device=band.device, dtype=band.dtype).expand_as(band)
        return interpolate(wanted.repeat_interleave(len(levels), 0), knots, band).unflatten(0, (len(state), -1)).mT

    @torch.no_grad()
    def annotate(self, state: Fleet) -> dict[str, list[str]]:
        """Note `unfamiliar` where the trained networks keep missing the cell's latest steps on one side."""
        if not self.draws:
            return {}
        history, _, hidden = self._read(state)
        latest = slice(-_JUDGED_STEPS - 1, -1)
        inputs, targets, valid = (values[:, latest] for values in history)
        if valid.shape[1] < _JUDGED_STEPS:
            return {"note": [""] * len(state)}
        inputs = inputs.flatten(0, 1).expand(self.members, -1, -1)
        output, _ = self.network.respond(self.weights, inputs, hidden[:, :, latest].flatten(1, 2))
        bias = (targets - output.mean(0).view_as(targets)).median(1).values
        poor = valid.all(1) & (bias.abs() > _POOR_FIT * self.residuals.square().mean().sqrt())
        return {"note": ["unfamiliar" if flagged else "" for flagged in poor.tolist()]}

    def hidden_states(self, inputs: Tensor, begun: Tensor | None = None) -> Tensor:
        """The hidden state before each of `inputs` [members, tracks, steps, n]; zero until a track has `begun`."""
        states = [inputs.new_zeros(*inputs.shape[:2], self.network.memory)]
        for step in range(inputs.shape[2] - 1):
            hidden = self.network.remember(self.weights, inputs[:, :, step], states[-1])
            states.append(hidden if begun is None else hidden * begun[:, step, None])
        return torch.stack(states, 2)

    def weights_for(self, history: Tracks, hidden: Tensor) -> Tensor:
        """[members, cells, weights] to forecast each cell with. By default, the trained ones."""
        return self.weights.detach()[:, None].expand(-1, len(history.inputs), -1)

    def _read(self, cells: Fleet) -> tuple[Tracks, Recent, Tensor]:
        """The histories, where they end, and each member's hidden states along them."""
        history, recent = self.signals.read(cells, self._most_steps())
        history = self._cast(history)
        return history, recent, self.hidden_states(history.inputs.expand(self.members, -1, -1, -1), history.valid)

    @torch.no_grad()
    def _paths(self, cells: Fleet) -> Paths:
        history, recent, hidden = self._read(cells)
        weights, draws = self.weights_for(history, hidden), max(self.draws, 1)
        return Paths(
            self.network, self.signals, weights, hidden[:, :, -1], recent, self.residuals, draws, self.mean_path
        )

    def _most_steps(self) -> int:
        return max(_MOST_STEPS, math.ceil(_HORIZON_LIVES * float(self.signals.longest)))

    def _cast(self, tracks: Tracks) -> Tracks:
        return Tracks(tracks.inputs.to(self.weights), tracks.targets.to(self.weights), tracks.valid)


def _linear_error(tracks: Tracks) -> Tensor:
    """The robust spread of a linear predictor's errors: the size of an ordinary error, known before training."""
    inputs, targets = tracks.inputs[tracks.valid], tracks.targets[tracks.valid]
    ridge = 1e-3 * len(inputs) * torch.eye(inputs.shape[1], dtype=inputs.dtype, device=inputs.device)
    errors = targets - inputs @ torch.linalg.solve(inputs.T @ inputs + ridge, inputs.T @ targets)
    return (errors.abs().median() / _MEDIAN_SIZE).clamp_min(0.05)
