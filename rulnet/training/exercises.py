"""The situations that users are in, as forecasting exercises on one simulated fleet."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rulnet.data.datasets.simulator import SimulatedFleet, simulate_fleet
from rulnet.data.datasets.simulator.population import log_uniform
from rulnet.fleet import Fleet
from rulnet.fleet.outliers import repair_outliers
from rulnet.models.fleetnet.episodes import (
    Describe,
    Episodes,
    Library,
    Queries,
    build_library,
    censor,
    choose_references,
    draw_queries,
    even_chances,
    spread_shares,
)
from rulnet.models.fleetnet.features import describe
from rulnet.models.fleetnet.pace import median_interval
from rulnet.models.fleetnet.records import assumed_age, late_starts, window_starts
from rulnet.models.fleetnet.snapshots import PREDICTED_LIFE, Snapshots
from rulnet.models.fleetnet.tensor_trees import take
from rulnet.models.fleetnet.views import first_age

_SNAPSHOTS = 12  # of each cell
_AFTER_ACCIDENT = 6  # of them, in a cell that has one

# The share of fleets in each situation. The others have been aged to the end, and their records are whole.
_RUNNING = 0.2
_LATE_START = 0.16
_UNKNOWN_AGE = 0.12
_RUNNING_SHARES = (0.15, 1.2)  # of the median life, at which a running test stands
_SURVIVORS_SHARE = 0.75  # of the queries in a running test, which ask for its cells as they stand now
_LOG_ODDS_LOST = (0.2, 1.7)  # the mean and spread for the share of its age that a late record lacks
_LOG_ODDS_MISMATCH = 0.15  # between a history and the references that are cut to match it
_MISMATCHES = 251
_USED_READINGS, _MOST_USED_SHARE = (0.6, 80), 0.3  # a used cell's record: its readings, and its share of a life
_YOUNG, _YOUNG_READINGS = 0.25, (2, 40)  # the share of fleets whose first snapshots have just so many readings

# Bad news must not lengthen a forecast. Each fleet has so many pairs of histories to teach that.
_PAIRS = 7
_LOWERED, _FALL = (1, 50), (0.001, 0.1)  # the ranges of the readings that are lowered, and of the share that they lose
_MOST_LOWERED = 0.75  # of a history's readings

# The share of exercises with each complication.
_CENSORED = 0.3
_UNSEEN_CONDITION = 0.25
_PREDICTED_LIFE_GIVEN = 0.25
_EXPECTED_LIFE_ALONE, _EXPECTED_LIFE = 0.45, 0.2  # without references, and with
#: A datasheet's life is near the fleet's median or far from it: the chance of each, and the spread of its log error.
_DATASHEET_CHANCES, _DATASHEET_ERRORS = (0.55, 0.35, 0.1), (0.2, 0.55, 1.1)


class Subject(NamedTuple):
    """A simulated fleet in one situation, with the truth about each cell."""

    library: Library
    life: Tensor
    group: Tensor
    running: bool
    bad_news: Queries  # some histories, then the same with their latest readings lowered


class Size(NamedTuple):
    cells: int  # simulated
    fewest: int  # of them serve as references
    most: int
    references: int  # snapshots
    queries: int
    fleets: int  # in a batch


def simulate_subject(cells: int, rng: np.random.Generator) -> Subject:
    """A new fleet: aged, still running, with records that start late, or of used cells."""
    simulated = simulate_fleet(rng, cells)
    generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
    fleet, life = simulated.cells, simulated.life
    life = fleet.end.crossing.where(fleet.life.isfinite(), life)
    situation = rng.random()
    running = situation < _RUNNING
    seen_life = life
    if running:
        now = _stops(life, rng).maximum(fleet.cycle[:, :2].amax(1))
        fleet = fleet.until(now)
        seen_life = life.where(life <= fleet.last_cycle, torch.nan)
    described: Describe = describe
    if situation > 1 - _LATE_START:
        described = _late_records(rng, generator)
    elif situation > 1 - _LATE_START - _UNKNOWN_AGE:
        described = _used_records(fleet, life, rng)

    library = build_library(fleet, seen_life, _shares(simulated, fleet, life, rng, generator), described)
    histories = _with_bad_news(fleet, library.end, rng)
    snapshots = take(described(histories, histories.count[:, None] - 1), (slice(None), 0))
    bad_news = Queries(snapshots, torch.full_like(histories.count, -1), torch.full_like(snapshots.log_age, torch.nan))
    return Subject(library, life.float(), simulated.group, running, bad_news)


def _late_records(rng: np.random.Generator, generator: torch.Generator) -> Describe:
    """Records that all lack about the same share of their age. Two that end at one reading lack the same."""
    log_odds_lost = rng.normal(*_LOG_ODDS_LOST)
    mismatch = _LOG_ODDS_MISMATCH * torch.randn(_MISMATCHES, generator=generator)

    def described(fleet: Fleet, end: Tensor) -> Snapshots:
        return describe(fleet, end, late_starts(fleet, end, (log_odds_lost + mismatch[end % _MISMATCHES]).sigmoid()))

    return described


def _used_records(cells: Fleet, life: Tensor, rng: np.random.Generator) -> Describe:
    """Records of a few readings, or of one, that do not tell when they were taken."""
    intervals = int(min(log_uniform(rng, *_USED_READINGS), _MOST_USED_SHARE * float(cells.count_until(life).median())))
    span = intervals * median_interval(cells).nanmedian()
    age = assumed_age(span, first_age(cells.until(life)) * math.exp(0.5 * rng.standard_normal()))

    def described(fleet: Fleet, end: Tensor) -> Snapshots:
        return describe(fleet, end, window_starts(fleet, end, span), assumed_age=age)

    return described


def _with_bad_news(fleet: Fleet, end: Tensor, rng: np.random.Generator) -> Fleet:
    """Histories at random ages, then the same with their latest readings lowered, at once or by degrees."""
    cell = torch.from_numpy(rng.integers(len(fleet), size=_PAIRS))
    count = (fleet.count_until(end.double())[cell] * torch.from_numpy(rng.random(_PAIRS))).long().clamp_min(1)
    both = fleet.select(cell.repeat(2)).head(count.repeat(2))
    readings = _log_uniform_column(rng, *_LOWERED).long()
    fall = _log_uniform_column(rng, *_FALL)
    readings = readings.minimum((count[:, None] * _MOST_LOWERED).long()).clamp_min(1)
    position = torch.arange(both.cycle.shape[1]).minimum(count[:, None] - 1)
    progress = ((position - count[:, None] + 1 + readings) / readings).clamp_min(0)
    progress = progress.where(torch.from_numpy(rng.random((_PAIRS, 1)) < 0.5), progress.ceil())
    measured = both.measured - both.measured.abs() * torch.cat([0 * progress, fall * progress])
    return replace(both, measured=measured, health=repair_outliers(both.cycle, measured, both.count))


def _log_uniform_column(rng: np.random.Generator, low: float, high: float) -> Tensor:
    return torch.from_numpy(np.exp(rng.uniform(math.log(low), math.log(high), (_PAIRS, 1))))


def _stops(life: Tensor, rng: np.random.Generator) -> Tensor:
    """[cells] how far each cell of a running test has come: all equally far, or each from its own start."""
    now = life.median() * rng.uniform(*_RUNNING_SHARES)
    return now * torch.from_numpy(rng.uniform(0.4, 1.2, len(life)) ** (rng.random() < 0.3))


def _shares(
    simulated: SimulatedFleet, fleet: Fleet, life: Tensor, rng: np.random.Generator, generator: torch.Generator
) -> Tensor:
    """Where each record is described. Its start and a collapse are brief, and would seldom be met by chance."""
    shares = spread_shares(len(fleet), _SNAPSHOTS, generator)
    if rng.random() < _YOUNG:
        fewest, most = np.log(_YOUNG_READINGS)
        readings = torch.from_numpy(np.exp(rng.uniform(fewest, most, len(fleet))))
        shares[:, 0] = shares[:, 1].minimum(readings / fleet.count_until(life).clamp_min(1))
    onset = (fleet.count_until(simulated.accident) - 1) / fleet.count_until(life).clamp_min(1)
    progress = torch.rand(len(fleet), _AFTER_ACCIDENT, generator=generator, dtype=shares.dtype) ** 2
    soon_after = onset[:, None] + progress * (1 - onset[:, None]).clamp_max(0.15)
    crowded = torch.cat([shares[:, :: _SNAPSHOTS // (_SNAPSHOTS - _AFTER_ACCIDENT)], soon_after], 1).sort(1).values
    return crowded.where((simulated.accident < life.minimum(fleet.last_cycle))[:, None], shares)


def draw_exercise(subject: Subject, size: Size, rng: np.random.Generator) -> Episodes:
    """Some cells become references, and the lives of the others are asked for. So are a running test's own."""
    generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
    library = subject.library
    if rng.random() < _PREDICTED_LIFE_GIVEN and size.most:
        library = library._replace(
            snapshots=library.snapshots.with_trait(PREDICTED_LIFE, _predicted_lives(subject, rng))
        )
    is_reference, is_asked = _split(subject.group, int(rng.integers(size.fewest, size.most + 1)), rng)
    seen = _partly_censored(library, rng) if rng.random() < _CENSORED and not subject.running else library
    references = choose_references(seen, is_reference, size.references, generator)

    chances = even_chances(library, is_asked)
    survivors = library.is_last & ~library.failed[:, None]
    if survivors.any():
        as_they_stand = survivors * (1 + 2 * is_reference[:, None])
        chances = _as_shares(chances).lerp(_as_shares(as_they_stand), _SURVIVORS_SHARE)
    queries, remaining = draw_queries(library, subject.life, chances, size.queries, generator)
    if rng.random() < (_EXPECTED_LIFE if size.most else _EXPECTED_LIFE_ALONE):
        error = rng.choice(_DATASHEET_ERRORS, p=_DATASHEET_CHANCES) * rng.standard_normal()
        expected = subject.life.median().clamp_min(1).log() + error
        queries = queries._replace(log_expected_life=expected.expand_as(remaining))
    return Episodes(references, queries, remaining)


def _as_shares(weights: Tensor) -> Tensor:
    return weights / weights.sum().clamp_min(1e-30)


def _split(group: Tensor, references: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """The masks of the reference cells and of those to forecast, which may be of conditions that no reference has."""
    order = rng.random(len(group))
    unseen = rng.random() < _UNSEEN_CONDITION
    if unseen:
        order += rng.permutation(int(group.max()) + 1)[group.numpy()]
    is_reference = torch.from_numpy(order.argsort().argsort() < references)
    of_new_condition = ~torch.isin(group, group[is_reference])
    return is_reference, of_new_condition if unseen and of_new_condition.any() else ~is_reference


def _partly_censored(library: Library, rng: np.random.Generator) -> Library:
    """The test was ended before its longest lives were, or some cells were taken off it."""
    cells = len(library.end)
    stop = float(library.end.median()) * rng.uniform(0.4, 1.8) * rng.uniform(0.3, 1.2, cells) ** (rng.random() < 0.5)
    stopped = (rng.random(cells) < rng.random()) | (rng.random() < 0.6)
    return censor(library, torch.from_numpy(np.where(stopped, stop, np.inf)).float())


def _predicted_lives(subject: Subject, rng: np.random.Generator) -> Tensor:
    """[cells, snapshots] the log of the life that further inputs would predict: well or badly, and better with age."""
    library = subject.library
    log_life = subject.life.clamp_min(1).log()[:, None]
    centre, spread = log_life.mean(), log_life.std()
    by_condition = rng.standard_normal(int(subject.group.max()) + 1)[subject.group.numpy(), None]
    parts = (by_condition, rng.standard_t(5, log_life.shape), rng.standard_normal(library.cycle.shape))
    mix = np.sqrt(rng.dirichlet((1.0, 2.0, 0.3)))
    error = torch.from_numpy(sum(share * part for share, part in zip(mix, parts, strict=True))).float()

    progress = (library.cycle / centre.exp()).clamp(0.05, 1)
    noise = log_uniform(rng, 0.15, 4) * progress ** -rng.uniform(0, 0.5)
    shrinkage = (1 + noise**2) ** -rng.uniform(0.5, 1)
    return centre + shrinkage * (log_life - centre + spread * noise * error)
