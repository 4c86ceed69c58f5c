"""The first passage of the jumping process, by simulation."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from rulnet.models.rests.future import ALL, FutureRests
from rulnet.models.rests.multiphase.inference import Jumps, Process
from rulnet.models.wiener.time_scale import TimeScale

_BEND = 0.02  # a transient may bend away from a step's chord by this share of the motion in one of its decay times
_SAFE_SIGMAS = 4.0  # a step that stays this far from the threshold may be as long as it likes
_ESCAPE = 10.0  # the chance of diffusing back against the drift is then below exp(-20)
_FOREVER = 1e9  # decay times


class Paths(NamedTuple):
    """The futures that have not failed yet. Each field is [futures]."""

    distance: Tensor  # to the threshold
    drift: Tensor
    transient: Tensor  # the wear still to come as earlier transients die away
    break_in: Tensor  # and as the break-in does
    now: Tensor  # the cycle of the cell's last reading


def simulate_lives(
    paths: Paths,
    process: Process,
    jumps_of: Callable[[Tensor], Jumps],
    clock: TimeScale,
    future: FutureRests,
    far: Tensor | float = torch.inf,
) -> Tensor:
    """[futures] cycles until each crosses the threshold, `inf` if never. `jumps_of` maps hours of rest to their law.

    Within a step the mean path is taken as straight on the `clock`, and then the Brownian bridge says exactly
    whether and when it crossed. So a path strides from rest to rest, and slows only where a transient bends it
    near the threshold. A jump across the threshold is a failure. A path that drifts away, beyond diffusion's reach
    and `far` from where it started, never fails.
    """
    distance, drift, transient, break_in, now = paths
    lives = torch.full_like(distance, torch.inf)
    index, age = torch.arange(len(lives), device=lives.device), torch.zeros_like(lives)
    diffusion_var, forever = process.wiener.diffusion_var.clamp_min(1e-100), _FOREVER / process.jumps.decay
    passing, decay = transient[None], process.jumps.decay[None, None]  # [kinds of transient, futures]
    if process.break_in:
        passing, decay = torch.stack([transient, break_in]), torch.cat([decay, process.break_in.decay[None, None]])

    def normal(futures: Tensor | slice) -> Tensor:
        # Single precision is several times as fast to draw, and no less normal.
        return future.normal(futures, torch.float32).to(lives)

    def uniform(futures: Tensor | slice) -> Tensor:
        return future.uniform(futures, lives.dtype)

    while len(index):
        rest, hours = future.upcoming()
        started = clock(now + age)
        straight = _straight(passing, decay, drift, diffusion_var, clock(now + age + 1 / decay) - started)
        safe = clock.inverse(started + _safe(distance - passing.clamp_min(0).sum(0), drift, diffusion_var)) - now
        until = (age + straight.amin(0)).maximum(safe).minimum(rest).minimum(forever)
        time = (clock(now + until) - started).clamp_min(1e-100)
        left = passing * (-decay * (until - age)).exp()
        spread = diffusion_var * time
        reached = distance - (passing - left).sum(0) - drift * time - spread.sqrt() * normal(ALL)
        # A transient too small to bend the path acts at once, however long the step.
        distance = (distance - ((passing - left) * straight.isinf()).sum(0)).clamp_min(1e-100)

        crossed = uniform(ALL) < (-2 * distance * reached / spread).exp()
        hit = crossed.nonzero()[:, 0]
        share = _bridge_share(distance[hit], reached[hit], spread[hit], normal(hit), uniform(hit))
        lives[index[hit]] = (clock.inverse(started[hit] + share * time[hit]) - now[hit]).clamp(age[hit], until[hit])

        rested = (until == rest) & ~crossed
        resting = rested.nonzero()[:, 0]
        jumps = jumps_of(hours[resting])
        fresh = jumps.transient_mean + jumps.transient_var.sqrt() * normal(resting)
        reached[resting] += fresh - jumps.lasting_mean - jumps.lasting_var.sqrt() * normal(resting)
        left[0, resting] = fresh + process.overlap * left[0, resting]
        future.take(rested)
        jumped = rested & (reached <= 0)
        lives[index[jumped]] = until[jumped]

        gone = (reached - left.sum(0) > paths.distance[index] + far) & (-drift * reached > _ESCAPE * diffusion_var)
        going = (~crossed & ~jumped & ~gone & (until < forever)).nonzero()[:, 0]
        index, age, distance, drift, now = (values[going] for values in (index, until, reached, drift, now))
        passing = left[:, going]
        future.keep(going)
    return lives


def _straight(transient: Tensor, decay: Tensor, drift: Tensor, diffusion_var: Tensor, decay_time: Tensor) -> Tensor:
    """The cycles over which a transient is nearly straight; `inf` if it is too small to matter."""
    decay_time, size = decay_time.clamp_min(0), transient.abs()
    allowed = _BEND * ((diffusion_var * decay_time).sqrt() + drift.abs() * decay_time) + 1e-100
    # The floor keeps a noiseless path moving.
    return ((8 * (allowed / size).clamp_min(1e-3)).sqrt() / decay).where(size > allowed, torch.inf)


def _safe(room: Tensor, drift: Tensor, diffusion_var: Tensor) -> Tensor:
    """The clock time in which drift and diffusion surely use up less than `room`."""
    room, reach = room.clamp_min(0), _SAFE_SIGMAS * diffusion_var.sqrt()
    return (2 * room / (reach + (reach**2 + 4 * drift.clamp_min(0) * room).sqrt())) ** 2


def _bridge_share(start: Tensor, end: Tensor, spread: Tensor, normal: Tensor, uniform: Tensor) -> Tensor:
    """How far through its step a Brownian bridge from `start` > 0 to `end` first meets 0, given that it does.

    The odds of that share are inverse Gaussian. They are drawn as Michael, Schucany and Haas do, inverted so that
    an `end` of 0 needs no special case.
    """
    inverse_mean, half = end.abs() / start, normal**2 * spread / (2 * start**2)
    inverse_odds = inverse_mean + half + half.sqrt() * (half + 2 * inverse_mean).sqrt()
    smaller = uniform * (inverse_odds + inverse_mean) <= inverse_odds
    return 1 / (1 + inverse_odds.where(smaller, inverse_mean**2 / inverse_odds))
