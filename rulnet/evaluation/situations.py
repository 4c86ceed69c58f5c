"""Which cells train and which are forecast, in each situation that a user may be in."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from rulnet.data.cells import Cells
from rulnet.data.named_columns import find_column
from rulnet.data.reading.account import counted
from rulnet.data.stated_lives import stated_lives
from rulnet.errors import RulnetError
from rulnet.evaluation.backtest import split
from rulnet.evaluation.protocol import FEW_CELLS, STOPS, Protocol
from rulnet.evaluation.splits import tested_part, training_part
from rulnet.evaluation.truth import Truth
from rulnet.fleet import Fleet
from rulnet.numerics.random import seeded
from rulnet.wording import option


@dataclass(frozen=True, eq=False)
class Fold:
    """One fit, and the cells that it forecasts."""

    training: Cells
    #: Their whole records, from which the truth is known.
    tested: Cells
    protocol: Protocol


def folds_of(cells: Cells, truth: Truth, protocol: Protocol) -> list[Fold]:
    """The folds of a settled `protocol`. `truth` is that of those `cells` that have readings.

    Raises:
        RulnetError: The situation cannot be made of these cells.
    """
    situation, fleet = protocol.situation, truth.cells
    if cells.options.split_column is not None:
        if situation in ("new_condition", "running"):
            raise RulnetError(
                f"{option('situation', situation)} chooses its own training cells. Leave out {option('split_column')}."
            )
        folds = [Fold(training_part(cells), tested_part(cells), protocol)]
    elif situation == "running":
        return _stopped_tests(cells, truth, protocol)
    else:
        if len(fleet) < 2:
            raise RulnetError("Cross-validation needs at least two cells. To score one, give a trained checkpoint.")
        names = np.array(fleet.names, object)
        deal = _by_condition if situation == "new_condition" else _by_cell
        folds = [
            Fold(cells.select(names[~held]), cells.select(names[held]), protocol) for held in deal(fleet, protocol)
        ]
    if situation == "few":
        return [_with_few_cells(fold, fleet, number) for number, fold in enumerate(folds)]
    return folds


def _by_cell(fleet: Fleet, protocol: Protocol) -> list[np.ndarray]:
    return [held.numpy() for held in split(fleet, protocol.folds, protocol.seed)]


def _by_condition(fleet: Fleet, protocol: Protocol) -> list[np.ndarray]:
    """Masks that hold out whole conditions. Those with a failed cell are dealt first, so each fold gets its share."""
    conditions = np.array(fleet.conditions, object)
    kinds = sorted(set(conditions))
    if len(kinds) < 2:
        found = f"all of these are of the condition {kinds[0]}" if kinds[0] else "these have no condition"
        raise RulnetError(
            f"{option('situation', 'new_condition')} needs cells of at least two conditions, and {found}. "
            f"Name the column of the test condition or the batch with {option('condition_column')}."
        )
    with_failure = set(conditions[fleet.life.isfinite().numpy()])
    shuffled = [kinds[index] for index in torch.randperm(len(kinds), generator=seeded(protocol.seed, "conditions"))]
    shuffled.sort(key=lambda kind: kind not in with_failure)
    folds = min(protocol.folds, len(kinds))
    return [np.isin(conditions, shuffled[fold::folds]) for fold in range(folds)]


def _with_few_cells(fold: Fold, fleet: Fleet, number: int) -> Fold:
    has_a_life = np.array(fleet.names, object)[(fleet.life > fleet.cycle[:, 0]).numpy()]
    aged = sorted(set(has_a_life).intersection(fold.training.names))
    if len(aged) < FEW_CELLS:
        raise RulnetError(
            f"{option('situation', 'few')} trains on {FEW_CELLS} failed cells beside those that it scores, and "
            f"{counted(len(has_a_life), 'failed cell')} leave a fold only {len(aged)}. With so few, "
            f"{option('situation', 'aged')} is already that situation."
        )
    drawn = torch.randperm(len(aged), generator=seeded(fold.protocol.seed, f"few {number}"))[:FEW_CELLS]
    return replace(fold, training=fold.training.select(aged[index] for index in drawn))


def _stopped_tests(cells: Cells, truth: Truth, protocol: Protocol) -> list[Fold]:
    """All cells train on what had been read by each stop, and those that were alive there are forecast."""
    lives = truth.life[truth.life > truth.cells.cycle[:, 0]]
    if protocol.at is None and not len(lives):
        raise RulnetError(
            f"{option('situation', 'running')} replays a test of which the outcome is known, and no cell of this one "
            "has failed. Check the threshold."
        )
    stops = [protocol.at] if protocol.at else [share * float(lives.quantile(0.5)) for share in STOPS]
    folds = []
    for stop in stops:
        is_running = (truth.end_cycle > stop) & (truth.cells.count_until(stop) > 1)
        if is_running.any():
            running = cells.select(np.array(truth.cells.names, object)[is_running.numpy()])
            folds.append(Fold(_read_until(cells, stop), running, replace(protocol, at=stop)))
    if not folds:
        raise RulnetError(
            f"No cell has two readings and is still alive at cycle {stops[-1]:g}, so there is no running test to "
            f"forecast. Choose where it stands with {option('at')}."
        )
    return folds


def _read_until(cells: Cells, cycle: float) -> Cells:
    """Later voltage curves stay in their table, but `to_fleet` takes none after a cell's last reading."""
    table, listing, column = cells.table[cells.table["cycle"] <= cycle], cells.cell_table, cells.options.life_column
    if (lives := stated_lives(cells, column)) is not None:  # a later failure is not known yet
        table, listing = (own.drop(columns=find_column(str(column), own.columns) or []) for own in (table, listing))
        listing[column] = lives.where(lives <= cycle)
    return replace(cells, table=table.reset_index(drop=True), cell_table=listing)
