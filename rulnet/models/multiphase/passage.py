"""The first passage of the jumping process, by simulation."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from rulnet.models.multiphase.inference import Jumps
from rulnet.models.rests.future import FutureRests
from rulnet.models.wiener.time_scale import TimeScale

_BEND = 0.02  # a transient may bend away from a step's chord by this share of the motion in one of its decay times
_SAFE_SIGMAS = 4.0  # a step that stays this far from the threshold may be as long as it likes
_FOREVER = 1e9  # decay times


class Paths(NamedTuple):
    """The futures that have not failed yet. Each field is [futures]."""

    distance: Tensor  # to the threshold
    drift: Tensor
    transient: Tensor  # the wear still to come as earlier transients die away
    now: Tensor  # the cycle of the cell's last reading


def simulate_lives(
    paths: Paths,
    diffusion_var: Tensor,
    jumps_of: Callable[[Tensor], Jumps],
    overlap: bool,
    clock: TimeScale,
    future: FutureRests,
    generator: torch.Generator,
) -> Tensor:
    """[futures] cycles until each crosses the threshold, `inf` if never. `jumps_of` maps hours of rest to their law.

    Within a step the mean path is taken as straight on the `clock`, and then the Brownian bridge says exactly
    whether and when it crossed. So a path strides from rest to rest, and slows only where a transient bends it
    near the threshold. A jump across the threshold is a failure.
    """
    distance, drift, transient, now = paths
    lives = torch.full_like(distance, torch.inf)
    index, age = torch.arange(len(lives), device=lives.device), torch.zeros_like(lives)
    decay = jumps_of(lives[:0]).decay
    diffusion_var = diffusion_var.clamp_min(1e-100)

    def normal(like: Tensor) -> Tensor:
        # Single precision is several times as fast to draw, and no less normal.
        return torch.randn(like.shape, generator=generator, dtype=torch.float32, device=like.device).to(like)

    def uniform(like: Tensor) -> Tensor:
        return torch.rand(like.shape, generator=generator, dtype=like.dtype, device=like.device)

    while len(index):
        rest, hours = future.upcoming()
        started = clock(now + age)
        stride = _stride(Paths(distance, drift, transient, now + age), started, diffusion_var, decay, clock)
        until = (age + stride).minimum(rest).minimum(_FOREVER / decay)
        time = (clock(now + until) - started).clamp_min(1e-100)
        # A transient too small to bend the path acts at once, however long the step.
        at_once = transient * stride.isinf() * -(-decay * (until - age)).expm1()
        left = transient * (-decay * (until - age)).exp()
        spread = diffusion_var * time
        reached = distance - (transient - left) - drift * time - spread.sqrt() * normal(distance)
        distance = (distance - at_once).clamp_min(1e-100)

        crossed = uniform(distance) < (-2 * distance * reached / spread).exp()
        hit = crossed.nonzero()[:, 0]
        share = _bridge_share(distance[hit], reached[hit], spread[hit], normal(time[hit]), uniform(time[hit]))
        lives[index[hit]] = (clock.inverse(started[hit] + share * time[hit]) - now[hit]).clamp(age[hit], until[hit])

        rested = (until == rest) & ~crossed
        resting = rested.nonzero()[:, 0]
        jumps = jumps_of(hours[resting])
        fresh = jumps.transient_mean + jumps.transient_var.sqrt() * normal(hours[resting])
        reached[resting] += fresh - jumps.lasting_mean - jumps.lasting_var.sqrt() * normal(fresh)
        left[resting] = fresh + overlap * left[resting]
        future.take(rested)
        jumped = rested & (reached <= 0)
        lives[index[jumped]] = until[jumped]

        going = (~crossed & ~jumped & (until < _FOREVER / decay)).nonzero()[:, 0]
        index, age, distance, drift, transient, now = (x[going] for x in (index, until, reached, drift, left, now))
        future.keep(going)
    return lives


def _stride(paths: Paths, started: Tensor, diffusion_var: Tensor, decay: Tensor, clock: TimeScale) -> Tensor:
    """The most cycles that each path can go in one step: while it is either safe or nearly straight."""
    distance, drift, transient, now = paths
    decay_time = (clock(now + 1 / decay) - started).clamp_min(0)
    allowed = _BEND * ((diffusion_var * decay_time).sqrt() + drift.abs() * decay_time)
    allowed = allowed.maximum(1e-3 * transient.abs()).clamp_min(1e-100)  # keeps a noiseless path moving
    straight = (8 * allowed / transient.abs()).sqrt() / decay

    room, reach = (distance - transient.clamp_min(0)).clamp_min(0), _SAFE_SIGMAS * diffusion_var.sqrt()
    root_time = 2 * room / (reach + (reach**2 + 4 * drift.clamp_min(0) * room).sqrt())
    safe = clock.inverse(started + root_time**2) - now
    return straight.maximum(safe).where(transient.abs() > allowed, torch.inf)


def _bridge_share(start: Tensor, end: Tensor, spread: Tensor, normal: Tensor, uniform: Tensor) -> Tensor:
    """How far through its step a Brownian bridge from `start` > 0 to `end` first meets 0, given that it does.

    The odds of that share are inverse Gaussian. They are drawn as Michael, Schucany and Haas do, inverted so that
    an `end` of 0 needs no special case.
    """
    inverse_mean, half = end.abs() / start, normal**2 * spread / (2 * start**2)
    inverse_odds = inverse_mean + half + half.sqrt() * (half + 2 * inverse_mean).sqrt()
    smaller = uniform * (inverse_odds + inverse_mean) <= inverse_odds
    return 1 / (1 + inverse_odds.where(smaller, inverse_mean**2 / inverse_odds))
