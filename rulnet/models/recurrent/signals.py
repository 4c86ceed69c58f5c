"""What a network sees and what it predicts, in units taken from the training fleet."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from rulnet.errors import RulnetError, unknown
from rulnet.fleet import Fleet
from rulnet.models.recurrent.levels import MINIMUM_STEPS, PHASES, levels_at, starting_level, temperatures_at
from rulnet.models.recurrent.user_inputs import UserInputs
from rulnet.models.settings import require_at_least

_LINEAR_FADE = 0.4  # of the usual fade. Above it fades count on a log scale, since a knee multiplies them.
_TREND_STEPS = 4  # time constant of the smoothed fade
_SLOW_INPUTS = 4
_LONGEST_RECORD = 200  # steps; it coarsens the step where one cell far outlives the rest
_PAST_LIFE = 1.1  # a failed cell teaches up to this share of its life
_INPUT_LIMIT = 8.0  # spreads
_LEAST_TEMPERATURE_SPREAD = 2.0  # degrees; less is a chamber's jitter, which should not be magnified


class Recent(NamedTuple):
    """All that the inputs are made of, each [..., n]. Health counts in usual fades and age in steps."""

    levels: Tensor  # y(n) .. y(n - depth)
    trend: Tensor
    start: Tensor
    elapsed: Tensor  # since the first reading
    age: Tensor
    temperature: Tensor
    user_inputs: Tensor  # already scaled; n may be 0

    def after(self, level: Tensor) -> "Recent":
        """One step later, at this `level` [..., 1]."""
        elapsed = self.elapsed + 1
        trend = self.trend + (self.levels[..., :1] - level - self.trend) / (elapsed + 1).clamp(1, _TREND_STEPS)
        levels = torch.cat([level, self.levels[..., :-1]], -1)
        return Recent(levels, trend, self.start, elapsed, self.age + 1, self.temperature, self.user_inputs)


class Tracks(NamedTuple):
    """Histories on a grid of steps: `inputs` [tracks, steps, inputs], and `targets` and `valid` [tracks, steps]."""

    inputs: Tensor
    targets: Tensor
    valid: Tensor


class Signals(nn.Module):
    """The scales and the step of one training fleet. See `Arnn` for the arguments."""

    step: Tensor  # cycles
    longest: Tensor  # the longest training record, in steps
    origin: Tensor  # health at level 0
    usual_fade: Tensor  # health lost in a step, on average
    input_centre: Tensor
    input_gain: Tensor  # 0 for an input that never varied
    target_centre: Tensor
    target_spread: Tensor
    target_range: Tensor

    def __init__(
        self,
        depth: int,
        output: str,
        slow_inputs: bool,
        running_minimum: bool,
        steps_per_life: int,
        step: float | None,
        user_inputs: bool = False,
    ) -> None:
        super().__init__()
        require_at_least(0, depth=depth)
        require_at_least(2, steps_per_life=steps_per_life)
        if step is not None:
            require_at_least(1e-9, step=step)
        if output not in ("fade", "level"):
            raise unknown("model.output", output, ("fade", "level"))
        self.depth, self.predicts_fade, self.slow_inputs = depth, output == "fade", slow_inputs
        self.running_minimum, self.steps_per_life, self.given_step = running_minimum, steps_per_life, step
        #: The level, `depth` earlier ones or their differences, the temperature, then any slow inputs.
        self.own_width = depth + 2 + _SLOW_INPUTS * slow_inputs
        self.user_inputs = UserInputs() if user_inputs else None
        shapes = dict.fromkeys(("step", "longest", "origin", "usual_fade", "target_centre", "target_spread"), ())
        for name, shape in {**shapes, "input_centre": (self.own_width,), "input_gain": (self.own_width,)}.items():
            self.register_buffer(name, torch.ones(shape, dtype=torch.float64))
        self.register_buffer("target_range", torch.ones(2, dtype=torch.float64))

    @property
    def width(self) -> int:
        """The number of a network's inputs: its own, then any of the user's that training chose."""
        return self.own_width + (0 if self.user_inputs is None else self.user_inputs.width)

    def fit(self, cells: Fleet) -> Tracks:
        """Take the step and scales from these cells, and return their samples.

        Track number `cell * PHASES + phase` starts `phase / PHASES` of a step after the cell's first reading.
        """
        first, failed = cells.cycle[:, 0], cells.life.isfinite()
        span = cells.end_cycle - first
        step = self._choose_step(cells, span)
        taught = (span * _PAST_LIFE / step + 1).minimum((cells.last_cycle - first) / step + failed) * (span > 0)
        if taught.max() < 1 - 1e-9:
            raise RulnetError(f"model.step={step:g} is longer than every training record. Lower it, or leave it out.")
        steps = int(taught.max() + 1e-9) + 1
        offsets = torch.arange(steps * PHASES, device=cells.device) / PHASES
        ages = first[:, None] + step * offsets.double()
        health, start = levels_at(cells, ages, step, self.running_minimum), starting_level(cells, step)

        last = health.gather(1, (span / step * PHASES).long().clamp_max(ages.shape[1] - 1)[:, None])[:, 0]
        usual_fade = (start - last)[span > 0].abs().sum() / span.sum() * step
        if usual_fade <= 1e-12 * start.abs().max():
            raise RulnetError("The health of the training cells never changes, so there is no fade to learn.")
        self.step, self.longest = span.new_tensor(step), span.max() / step
        self.origin, self.usual_fade = start.mean(), usual_fade

        def by_phase(values: Tensor) -> Tensor:
            return values.unflatten(1, (steps, PHASES)).transpose(1, 2).flatten(0, 1)

        teaches = offsets + 1 <= taught[:, None] + 1e-9
        further = ages.new_zeros(len(cells) * PHASES, steps, 0)
        if self.user_inputs is not None:
            fade = (start - last) / span * step / usual_fade
            self.user_inputs.fit(cells, ages, teaches, step, fade)
            further = self.user_inputs.partly_hidden(by_phase(self.user_inputs.read(cells, ages, step)))
        columns = (by_phase(values) for values in (ages, health, temperatures_at(cells, ages)))
        inputs, targets, _ = self._unscaled(first.repeat_interleave(PHASES), start.repeat_interleave(PHASES), *columns)
        valid = by_phase(teaches)
        self._take_scales(inputs[valid], targets[valid])
        return self._scaled(inputs, further, targets, valid)

    def read(self, cells: Fleet, most_steps: int) -> tuple[Tracks, Recent]:
        """Each history on a grid that ends at its last reading. `valid` marks the steps since its first."""
        step, first = float(self.step), cells.cycle[:, 0]
        needed = int(((cells.last_cycle - first) / step + 1e-9).max()) + 1
        steps = min(needed, most_steps)
        # The lead-in serves only the running minimum.
        back = torch.arange((steps - 1 + MINIMUM_STEPS) * PHASES, -1, -1, device=cells.device) / PHASES
        ages = cells.last_cycle[:, None] - step * back.double()
        health = levels_at(cells, ages, step, self.running_minimum)
        ages, health = (values[:, MINIMUM_STEPS * PHASES :: PHASES] for values in (ages, health))
        start = starting_level(cells, step)
        inputs, targets, recent = self._unscaled(first, start, ages, health, temperatures_at(cells, ages))
        further = (
            ages.new_zeros(*ages.shape, 0) if self.user_inputs is None else self.user_inputs.read(cells, ages, step)
        )
        begun = (ages - first[:, None]) / step >= -1e-9
        return self._scaled(inputs, further, targets, begun), recent._replace(user_inputs=further[:, -1])

    def inputs(self, recent: Recent) -> Tensor:
        return self._scaled_inputs(self._inputs(recent), recent.user_inputs)

    def next_level(self, recent: Recent, output: Tensor) -> Tensor:
        """The level [..., 1] that a network's `output` [...] stands for."""
        target = output[..., None] * self.target_spread + self.target_centre
        if not self.predicts_fade:
            return target
        # sinh would magnify a stray output without bound.
        return recent.levels[..., :1] - _LINEAR_FADE * target.clamp(*self.target_range.to(target)).sinh()

    def to_level(self, health: Tensor) -> Tensor:
        return (health - self.origin) / self.usual_fade

    def to_health(self, level: Tensor) -> Tensor:
        return level.double() * self.usual_fade + self.origin

    def _choose_step(self, cells: Fleet, span: Tensor) -> float:
        if span.max() <= 0:
            raise RulnetError(
                "No training cell has two readings before its end of life. Check the threshold and its direction."
            )
        if self.given_step is not None:
            return float(self.given_step)
        spacing = cells.cycle.diff(dim=1)[cells.cycle[:, 1:] <= (cells.cycle[:, 0] + span)[:, None]]
        # A step finer than the readings would only teach the network to continue straight lines.
        finest = max(float(spacing[spacing > 0].median()), float(span.max()) / _LONGEST_RECORD)
        return max(float(span[span > 0].mean()) / self.steps_per_life, finest)

    def _unscaled(
        self, first: Tensor, start: Tensor, ages: Tensor, health: Tensor, temperature: Tensor
    ) -> tuple[Tensor, Tensor, Recent]:
        """Inputs and targets along [tracks, steps] series, and where each track ends. Its last target is void."""
        level, start = self.to_level(health), self.to_level(start)[:, None]
        age = ages[:, :1] / self.step - 1
        elapsed = age - first[:, None] / self.step
        recent = Recent(
            start.expand(-1, self.depth + 1), 0 * start, start, elapsed, age, temperature[:, :1], start[:, :0]
        )
        moments = []
        for now, degrees in zip(level.split(1, 1), temperature.split(1, 1), strict=True):
            recent = recent.after(now)._replace(temperature=degrees)
            moments.append(recent)
        inputs = self._inputs(Recent(*(torch.stack(values, 1) for values in zip(*moments, strict=True))))
        following = torch.cat([level[:, 1:], level[:, -1:]], 1)
        return inputs, (_squashed(level - following) if self.predicts_fade else following), recent

    def _inputs(self, recent: Recent) -> Tensor:
        level, earlier = recent.levels[..., :1], recent.levels[..., 1:]
        parts = [level, _squashed(recent.levels.diff(dim=-1)) if self.predicts_fade else earlier, recent.temperature]
        if self.slow_inputs:
            lost = recent.start - level
            mean_fade = lost / (recent.elapsed.clamp_min(0) + 1)
            parts += [_squashed(recent.trend), lost, _squashed(mean_fade), (recent.age.clamp_min(0) + 5).log()]
        return torch.cat([part.expand(*level.shape[:-1], -1) for part in parts], -1)

    def _take_scales(self, inputs: Tensor, targets: Tensor) -> None:
        both = torch.cat([inputs, targets[:, None]], 1)
        centre = both.nanmean(0).nan_to_num(0.0)
        spread = (both - centre).square().nanmean(0).nan_to_num(0.0).sqrt()
        if not self.predicts_fade:  # the paper's [-1, 1]
            low, high = both.where(both.isfinite(), centre).aminmax(dim=0)
            centre, spread = (high + low) / 2, (high - low) / 2
        # Far below the usual fade, differences are rounding; temperature has its own floor.
        floor = torch.full_like(spread, 0.01)
        floor[self.depth + 1] = _LEAST_TEMPERATURE_SPREAD
        self.input_centre, self.target_centre = centre[:-1].clone(), centre[-1].clone()
        self.input_gain = ((spread > 1e-9) / spread.maximum(floor))[:-1].clone()
        self.target_spread = spread.maximum(floor)[-1].clone()
        self.target_range = torch.stack([targets.min() - 1, targets.max() + 1])

    def _scaled_inputs(self, inputs: Tensor, further: Tensor) -> Tensor:
        """An unknown temperature becomes the training fleet's central one."""
        scaled = (inputs - self.input_centre.to(inputs)).mul_(self.input_gain.to(inputs))
        if further.shape[-1]:
            scaled = torch.cat([scaled, further.expand(*scaled.shape[:-1], -1)], -1)
        return scaled.nan_to_num_(0.0).clamp_(-_INPUT_LIMIT, _INPUT_LIMIT)

    def _scaled(self, inputs: Tensor, further: Tensor, targets: Tensor, valid: Tensor) -> Tracks:
        return Tracks(self._scaled_inputs(inputs, further), (targets - self.target_centre) / self.target_spread, valid)


def _squashed(fade: Tensor) -> Tensor:
    """asinh, written out because torch's is ten times slower on the CPU."""
    size = fade.abs() / _LINEAR_FADE
    return (size + (size.square() + 1).sqrt()).log().copysign(fade)
