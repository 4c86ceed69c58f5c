"""Inputs that give the answer away, such as a cycle life or a countdown left in the table. Names play no part."""

import torch
from torch import Tensor

from rulnet.fleet.fleet import Fleet

#: A value is the life itself if it is this close to it, and if its errors are this small beside the lives' spread.
_CLOSE = 0.1
_UNEXPLAINED_SPREAD = 0.3
_FEWEST_CELLS = 3
#: It is the life in another unit if it correlates this well with it, over too many values for that to be chance.
_CORRELATION = 0.998
_FEWEST_CORRELATED_VALUES = 8
_COUNTDOWN_READINGS = 3


def leaking_inputs(cells: Fleet) -> list[str]:
    """The names of the inputs from which the failed cells' lives can be read off, as no measurement would allow."""
    failed = cells.select(cells.life > cells.cycle[:, 0])
    if len(failed) < _FEWEST_CELLS:
        return []
    fixed = dict(failed.covariates)
    if failed.expected_life is not None:
        fixed["expected_life"] = failed.expected_life
    names = [name for name, values in fixed.items() if _is_life(values, failed.life)]
    return names + [name for name in failed.signals if _signal_gives_life(failed, name)]


def _signal_gives_life(failed: Fleet, name: str) -> bool:
    read = failed.where(failed.signals[name].isfinite() & (failed.cycle <= failed.life[:, None]))
    is_read = read.count >= _COUNTDOWN_READINGS
    if int(is_read.sum()) < _FEWEST_CELLS:
        return False
    read, life = read.select(is_read), failed.life[is_read]
    cycle, values = read.cycle, read.signals[name]
    # The first value is that of a life or a remaining life, and the first slope that of a share of the life.
    cycles_per_unit = ((cycle[:, 1] - cycle[:, 0]) / (values[:, 1] - values[:, 0])).abs()
    return _is_life(values[:, 0], life) or _is_life(cycles_per_unit, life) or _counts_down(read, values, life)


def _counts_down(read: Fleet, values: Tensor, life: Tensor) -> bool:
    """Whether in most cells `values` never rise, and end by losing one for each cycle, to reach 0 near the `life`."""
    steps = values.diff(dim=1)
    last = read.count[:, None] - 2 - torch.arange(_COUNTDOWN_READINGS - 1, device=read.device)
    keeps_pace = torch.isclose(steps.gather(1, last), -read.cycle.diff(dim=1).gather(1, last)).all(1)
    ends_with_life = (values[:, -1] + read.last_cycle - life).abs() <= _CLOSE * life
    return bool(((steps <= 0).all(1) & keeps_pace & ends_with_life).double().mean() > 0.5)


def _is_life(values: Tensor, life: Tensor) -> bool:
    """Whether `values` [cells] are the lives, or a linear function of them or of their logs."""
    known = values.isfinite() & (life > 0)
    values, life = values[known], life[known]
    distinct = len(values.unique())
    if distinct < _FEWEST_CELLS:
        return False
    error = (values / life).log()
    is_close = error.abs().median() <= _CLOSE
    if is_close and _spread(error) <= _UNEXPLAINED_SPREAD * _spread(life.log()):
        return True
    correlations = torch.stack([values, life, life.log()]).corrcoef()[0, 1:]
    return distinct >= _FEWEST_CORRELATED_VALUES and bool((correlations.abs() >= _CORRELATION).any())


def _spread(values: Tensor) -> Tensor:
    """The interquartile range, so that a few cells whose lives were judged otherwise hide nothing."""
    return values.nanquantile(0.75) - values.nanquantile(0.25)
