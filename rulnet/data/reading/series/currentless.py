"""Samples that lack a current or a time: a current that agrees with their counters stands in."""

from dataclasses import replace

import numpy as np
import pandas as pd

from rulnet.data.reading.series.samples import RESET, Samples, changes, filled, is_net, moves

_HOLD_VOLTS = 0.01


def with_current(samples: Samples) -> Samples | None:
    """The samples with that current. None if nothing tells charge from discharge."""
    time = samples.time if samples.timed else np.arange(len(samples.time), dtype=float)
    counter = samples.capacity if samples.discharge is None else samples.discharge
    assert counter is not None
    counter, cycle = filled(counter, 0.0), samples.cycle
    if is_net(counter):
        flow = moves(counter) if samples.discharge is None else -moves(counter)
    elif samples.discharge is not None and samples.charge is not None:
        flow = _growth(filled(samples.charge, 0.0), samples) - _growth(counter, samples)
    elif samples.discharge is not None:
        flow = -_growth(counter, samples)
        cycle = _cycles_without_charge(flow, counter, samples) if cycle is None else cycle
    elif counter.min() < 0 < counter.max():
        flow = _growth(counter, samples) * np.sign(counter)
    elif (told := _direction(counter, samples)) is not None:
        flow = _growth(counter, samples) * told
    else:
        return None
    passed = moves(time)
    current = np.divide(3600 * flow, passed, out=np.zeros(len(flow)), where=passed > 0)
    current[:1] = current[1:2].sum()
    return replace(samples, time=time, current=current, cycle=cycle, units=samples.units | {"current": 1.0})


def _growth(counter: np.ndarray, samples: Samples) -> np.ndarray:
    """What a counter that is not net gained at each row."""
    size = np.abs(counter)
    grown = moves(size)
    restarts = size < RESET * (size - grown)
    if samples.step is not None:
        # After a short step, a counter that starts again with each step need not fall.
        new_step = changes(filled(samples.step)) & (size > grown)
        restarts |= new_step & (restarts[new_step].sum() > 0.6 * new_step.sum())
    return np.where(restarts, size, np.maximum(grown, 0))


def _direction(counter: np.ndarray, samples: Samples) -> np.ndarray | None:
    """From the step types, else the current, else the way that the voltage goes while the counter runs."""
    if samples.state is not None and samples.state.min() < 0:
        return samples.state
    if np.nanmin(samples.current, initial=0) < 0:
        return np.sign(np.nan_to_num(samples.current))
    if samples.voltage is None:
        return None
    grown = moves(np.abs(counter))
    begins = (grown < 0) | (changes(grown == 0) if samples.step is None else changes(filled(samples.step)))
    rise = pd.Series(moves(filled(samples.voltage)) * ~begins).groupby(np.cumsum(begins)).transform("sum")
    # A hold at constant voltage goes on in the direction of the step before it.
    return np.sign(filled(rise.where(rise.abs() > _HOLD_VOLTS).to_numpy(), 0.0))


def _cycles_without_charge(flow: np.ndarray, counter: np.ndarray, samples: Samples) -> np.ndarray:
    """With no counter of the charge, a discharge begins a new cycle if the cell was charged since the last one."""
    told = _direction(counter, samples)
    is_charging = moves(np.abs(counter)) < 0 if told is None else (told > 0) & (flow == 0)
    direction = filled(np.where(is_charging, 1, np.where(flow < 0, -1, np.nan)), 1.0)
    return 1.0 + np.cumsum(moves(direction) > 0)
