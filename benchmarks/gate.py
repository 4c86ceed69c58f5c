"""Fit the gate that blends fleetnet's forecasts, and score it with each public fleet left out in turn.

python -m benchmarks.gate [--write]
"""

import argparse
import json
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

import rulnet
from benchmarks.accuracy import situations
from benchmarks.accuracy.backtest import LEVELS, Fold
from benchmarks.accuracy.entrants import UNTRAINED, trained
from benchmarks.accuracy.situations import SITUATIONS, Subject
from rulnet.data.tensors import to_fleet
from rulnet.fleet.levelled import levelled
from rulnet.models.fleetnet import FleetNet, target
from rulnet.models.fleetnet.blend import GATE_FILE, Gate, Members, Support, blend, signs
from rulnet.models.fleetnet.tensor_trees import combine, take
from rulnet.numerics.windows import interpolate
from rulnet.storage.outputs import starting_like
from rulnet.storage.writing import writing

#: The CRPS in cycles is mostly that of young cells. The 90% interval's score in the target holds all ages alike.
_INTERVAL_WEIGHT = 0.15
#: That score is least where this share of the lives lies beyond each end. Fleets that the gate never saw miss more often.
_MISSED = 0.025
#: Of the squared weights.
_RIDGE = Gate(forest=torch.tensor(1e-4), widening=torch.tensor(3e-2), tails=torch.tensor(3e-3))
_ITERATIONS = 100


class Forecasts(NamedTuple):
    """Of one fleet in one situation."""

    members: Members
    support: Support
    age: Tensor
    rul: Tensor


Backtests = dict[tuple[str, str], Forecasts]  # by situation and fleet


def backtests() -> Iterator[tuple[tuple[str, str], Forecasts]]:
    for name, situation in SITUATIONS.items():
        for fleet in map(Subject.named, () if name == "expected_life" else situation.fleets):
            folds = situation.folds(fleet)
            if found := [
                _forecasts(fold) for fold in (situations.with_inputs(fleet, folds) if name == "inputs" else folds)
            ]:
                yield (name, fleet.name), combine(lambda *parts: torch.cat(parts), *found)


def _forecasts(fold: Fold) -> Forecasts:
    question, key = fold
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rulnet.RulnetWarning)  # about the tables' known faults
        if question.training.empty:
            forecaster = trained(UNTRAINED, question)
        else:
            forecaster = trained("fleetnet", question, validation_folds=0)
        cells = forecaster.cells(question.histories, {"voltage_curves": question.histories_curves})
        fleet = to_fleet(cells, inputs=forecaster.inputs_of(cells))
    fleet = forecaster.background(cells.options, "unknown" if question.age_unknown else "known").attach(fleet)
    assert isinstance(forecaster.model, FleetNet)
    with torch.no_grad():
        parts = forecaster.model.predictor.components(levelled(fleet).cells)
    rul = torch.tensor(key.set_index("history").loc[list(fleet.names), "true_rul"].to_numpy(), dtype=torch.float32)
    return take(Forecasts(parts.members, parts.support, parts.log_age.exp(), rul), fleet.life.isnan())


def scores(quantiles: Tensor, forecasts: Forecasts) -> dict[str, Tensor]:
    """Of `quantiles` of the network's target."""
    levels = quantiles.new_tensor(LEVELS)
    knots = torch.special.ndtri(quantiles.new_tensor(target.LEVELS)).expand(len(target.LEVELS), -1)
    to_levels = interpolate(torch.special.ndtri(levels).expand(len(knots), -1), knots, torch.eye(len(knots)))
    quantiles, age, rul = quantiles @ to_levels, forecasts.age[:, None], forecasts.rul[:, None]

    def pinball(error: Tensor, levels: Tensor) -> Tensor:
        return 2 * (error * (levels - (error < 0).float()))

    error = target.to_target(rul.clamp_min(0) / age) - quantiles
    return {
        "crps": pinball(rul - age * target.from_target(quantiles), levels).mean(),
        "interval": pinball(error[:, [0, -1]], error.new_tensor([_MISSED, 1 - _MISSED])).mean(),
        "cover90": ((error[:, 0] >= 0) & (error[:, -1] <= 0)).float().mean(),
    }


def gated_scores(gate: Gate, forecasts: Forecasts) -> dict[str, Tensor]:
    return scores(blend(forecasts.members, forecasts.support, gate), forecasts)


def sign_names(backtests: Backtests) -> list[str]:
    first = next(iter(backtests.values()))
    return list(signs(first.members.network, first.support))


def fit(backtests: Backtests) -> Gate:
    """Each fleet counts alike in each situation, whatever its size and its error."""
    weights = torch.zeros(len(Gate._fields), len(sign_names(backtests)), requires_grad=True)
    optimizer = torch.optim.LBFGS([weights], max_iter=_ITERATIONS, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimizer.zero_grad()
        each = [gated_scores(Gate(*weights), forecasts) for forecasts in backtests.values()]
        error = torch.stack([found["crps"].log() + _INTERVAL_WEIGHT * found["interval"].log() for found in each])
        total = error.mean() + torch.stack(_RIDGE) @ weights.square().sum(1)
        total.backward()
        return total

    optimizer.step(loss)
    return Gate(*weights.detach())


def left_out_scores(backtests: Backtests) -> pd.DataFrame:
    """By situation: the CRPS over the bare network's and the coverage, under gates that never saw the scored fleet."""
    rows = []
    for left_out in dict.fromkeys(fleet for _, fleet in backtests):
        gate = fit({key: forecasts for key, forecasts in backtests.items() if key[1] != left_out})
        for (situation, fleet), forecasts in backtests.items():
            if fleet == left_out:
                found, bare = gated_scores(gate, forecasts), scores(forecasts.members.network, forecasts)
                rows.append((situation, float((found["crps"] / bare["crps"]).log()), float(found["cover90"])))
    by_situation = pd.DataFrame(rows, columns=["situation", "log_ratio", "cover90"]).groupby("situation", sort=False)
    ratio, cover = by_situation["log_ratio"].mean().rpow(torch.e), by_situation["cover90"]
    return pd.DataFrame({"ratio": ratio, "cover90": cover.mean(), "least": cover.min()}).round(3)


def write(gate: Gate, names: list[str]) -> None:
    rows = zip(names, torch.stack(gate, 1).double().round(decimals=3).tolist(), strict=True)
    lines = ",\n".join(f'  "{name}": {json.dumps(dict(zip(Gate._fields, row, strict=True)))}' for name, row in rows)
    with writing(GATE_FILE, starting_like("gate", rb"\{")) as scratch:
        scratch.write_text(f"{{\n{lines}\n}}\n", "utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help=f"replace {GATE_FILE.name} with the gate of all fleets")
    writes = parser.parse_args().write
    found = dict(backtests())
    print(left_out_scores(found).to_string())
    if writes:
        write(fit(found), sign_names(found))


if __name__ == "__main__":
    main()
