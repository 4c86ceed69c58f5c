"""What an engineer might use instead of rulnet."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, stats

from benchmarks.accuracy.backtest import LEVELS, USED_CYCLES, Question, lives

_SPIKE = 0.04  # of the median of eleven readings
_SLOPE_SHARES = (0.05, 0.1, 0.25, 0.5, 1.0)  # of the history, counted back from its end
_EXAMPLES_PER_LIFE = 60
_CHECKUP_GAP = 10  # cycles; readings further apart are check-ups, which their neighbours can neither confirm nor deny
_STEADYING_READINGS = 5  # a median over so many gives a level, or a test's conditions
_LINE_SPREAD = 0.6  # of the log of a straight line's RUL
_MOST_AGES = 4  # a flat line is believed up to so many times the present age
_LEAF_SIZES = (3, 8)  # a leaf holds a third of one life's examples, within these bounds


class Record(NamedTuple):
    cycle: np.ndarray
    capacity: np.ndarray
    #: [readings, columns] the temperature and the hours per cycle, where the table has them.
    conditions: np.ndarray

    def head(self, count: int) -> "Record":
        return Record(*(values[:count] for values in self))

    def used(self) -> "Record":
        """The last cycles, numbered from 1."""
        cycle, capacity, conditions = (values[-USED_CYCLES:] for values in self)
        return Record(cycle - cycle[0] + 1, capacity, conditions)

    def late(self, lost: float) -> "Record":
        """Without the first share `lost` of its age, but with two readings at least."""
        first = min(self.cycle.searchsorted(lost * self.cycle[-1]), len(self.cycle) - 2)
        return Record(*(values[first:] for values in self))


def _training_lives(question: Question) -> dict[str, float]:
    return {name: life.end for name, life in lives(question.training, question.threshold).items()}


def cleaned(table: pd.DataFrame) -> dict[str, Record]:
    """rulnet cleans its own input, so the rivals get theirs without zeros, repeats and spikes."""
    usable = table[table["capacity_ah"] > 0].drop_duplicates(["cell", "cycle"]).sort_values("cycle")
    records = {}
    for name, rows in usable.groupby("cell"):
        usual = rows["capacity_ah"].rolling(11, min_periods=1, center=True).median()
        calm = (rows["capacity_ah"] / usual - 1).abs() < _SPIKE
        kept = rows if calm.sum() < 2 or _are_checkups(rows["cycle"].to_numpy()) else rows[calm]
        records[str(name)] = Record(kept["cycle"].to_numpy(float), kept["capacity_ah"].to_numpy(), _conditions(kept))
    return records


def _are_checkups(cycle: np.ndarray) -> bool:
    return bool(np.median(np.diff(cycle)) > _CHECKUP_GAP)


def _conditions(rows: pd.DataFrame) -> np.ndarray:
    columns = rows.filter(["temperature_c"])
    if "start_time" in rows:
        hours = pd.to_datetime(rows["start_time"]).diff() / pd.Timedelta(hours=1)
        columns = columns.assign(pace=(hours / rows["cycle"].diff()).bfill(limit=1))
    return columns.to_numpy(float)


def age_only(question: Question) -> dict[str, np.ndarray]:
    """A log-normal law of the training cells' lives, cut off below at the cell's age. It reads no capacity."""
    logs = np.log(list(_training_lives(question).values()))
    centre, spread = logs.mean(), logs.std(ddof=1)
    answers = {}
    for name, record in cleaned(question.histories).items():
        age = record.cycle[-1]
        reached = (np.log(age) - centre) / spread
        answers[name] = np.exp(stats.truncnorm.ppf(LEVELS, reached, np.inf, centre, spread)) - age
    return answers


def surpyval(question: Question) -> dict[str, np.ndarray]:
    """SurPyval's Wiener process, fitted to the fade up to just past each end of life, and its first-passage law."""
    from surpyval.degradation import WienerProcess

    life, records = _training_lives(question), cleaned(question.training)
    records = {name: r.head((r.cycle <= life.get(name, np.inf) + 5).sum()) for name, r in records.items()}
    cycle, capacity, _ = (np.concatenate(parts) for parts in zip(*records.values(), strict=True))
    cell = np.repeat(list(records), [len(record.cycle) for record in records.values()])
    fresh = np.mean([record.capacity[0] for record in records.values()])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        process = WienerProcess.fit(cycle, fresh - capacity, cell, fresh - question.threshold)

    histories = cleaned(question.histories)
    margins = np.array([[np.median(record.capacity[-3:]) - question.threshold] for record in histories.values()])
    margins = margins.clip(min=1e-4)
    mean, shape = margins / process.mu, np.square(margins / process.sigma)
    return dict(zip(histories, stats.invgauss.ppf(LEVELS, mean / shape, scale=shape), strict=True))


def straight_line(question: Question) -> dict[str, np.ndarray]:
    """Where the line through the last third of a history meets the threshold, with a log-normal spread about that."""
    answers = {}
    for name, record in cleaned(question.histories).items():
        count = max(len(record.cycle) // 3, 2)
        fade = max(-_slope(record, count), 1e-12)
        level = record.capacity[-count:].mean() - fade * (record.cycle[-1] - record.cycle[-count:].mean())
        median = np.clip((level - question.threshold) / fade, 1, _MOST_AGES * record.cycle[-1])
        answers[name] = stats.lognorm.ppf(LEVELS, _LINE_SPREAD, scale=median)
    return answers


def forest(question: Question) -> dict[str, np.ndarray]:
    """A quantile regression forest (Meinshausen 2006) of extremely randomised trees."""
    from sklearn.ensemble import ExtraTreesRegressor

    features, remaining = _examples(question)
    per_life = len(remaining) // len(_training_lives(question))
    leaf_size = int(np.clip(per_life // 3, *_LEAF_SIZES))
    trees = ExtraTreesRegressor(n_estimators=200, min_samples_leaf=leaf_size, max_features=0.5, random_state=0)
    trees.fit(features, np.log(remaining + 10))
    histories = cleaned(question.histories)
    asked = np.array([_describe(record, question.threshold) for record in histories.values()])
    offsets = np.cumsum([0, *(tree.tree_.node_count for tree in trees.estimators_)])

    def membership(rows: np.ndarray) -> sparse.csr_array:
        """[rows, nodes of all trees], 1 at each row's leaves."""
        leaves = trees.apply(rows) + offsets[:-1]
        starts = np.arange(len(rows) + 1) * leaves.shape[1]
        return sparse.csr_array((np.ones(leaves.size), leaves.ravel(), starts), (len(rows), offsets[-1]))

    # Each tree's vote is shared evenly among the examples in the history's leaf.
    known = membership(features)
    votes = (membership(asked) @ sparse.diags_array(1 / known.sum(0).clip(min=1)) @ known.T).toarray()
    return {
        name: np.quantile(remaining, LEVELS, weights=own, method="inverted_cdf")
        for name, own in zip(histories, votes, strict=True)
    }


def _examples(question: Question) -> tuple[np.ndarray, np.ndarray]:
    """The features of the failed training cells at even steps along their lives, and the life then left."""
    life, records = _training_lives(question), cleaned(question.training)
    step = max(np.median(list(life.values())) // _EXAMPLES_PER_LIFE, 1)
    features, remaining = [], []
    for name, end in life.items():
        record = records[name]
        counts = np.unique(record.cycle.searchsorted(np.arange(record.cycle[0] + 1, end, step), side="right"))
        for count in counts[counts >= 2]:
            seen = record.head(count).used() if question.age_unknown else record.head(count).late(question.lost)
            features.append(_describe(seen, question.threshold))
            remaining.append(end - record.cycle[count - 1])
    return np.array(features), np.array(remaining)


def _describe(record: Record, threshold: float) -> list[float]:
    """Age; capacity against the threshold, the start and the peak; slopes and their change; the test's conditions."""
    steadying = 1 if _are_checkups(record.cycle) else _STEADYING_READINGS
    now = np.median(record.capacity[-steadying:])
    marks = (threshold, np.median(record.capacity[:steadying]), record.capacity.max())
    slopes = {share: _slope(record, max(int(share * len(record.cycle)), steadying + 1)) for share in _SLOPE_SHARES}
    bend = slopes[0.25] - slopes[0.5]
    conditions = np.nan_to_num(np.median(record.conditions[:_STEADYING_READINGS], axis=0))
    return [record.cycle[-1], *(now - mark for mark in marks), *slopes.values(), bend, *conditions]


def _slope(record: Record, count: int) -> float:
    cycle, capacity = (values[-count:] - values[-count:].mean() for values in (record.cycle, record.capacity))
    return cycle @ capacity / (cycle @ cycle)


RIVALS = {"age_only": age_only, "surpyval": surpyval, "forest": forest}
