"""All that the tensors at one stop of a walk tell, beside the law of life. Nothing here touches a table."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch

from rulnet.data.options import DataOptions
from rulnet.distributions import RulLaw
from rulnet.fleet import Fleet
from rulnet.fleet.status import status
from rulnet.forecasting.cell_state import state_columns
from rulnet.forecasting.history_notes import history_notes
from rulnet.forecasting.levelling import LevelledStop
from rulnet.forecasting.surprise import ends_too_soon, left_the_band
from rulnet.notes import Note

if TYPE_CHECKING:
    from rulnet.forecasting.forecaster import Forecaster

_PACE_READINGS = 50


class Findings(NamedTuple):
    """Each array has a row for each of the stop's wanted cells."""

    columns: dict[str, np.ndarray]
    notes: dict[Note, np.ndarray]


def findings_at(
    stop: LevelledStop,
    law: RulLaw,
    remarks: dict[str, list[str]],
    forecaster: "Forecaster",
    options: DataOptions,
    seed: int,
) -> Findings:
    """`law` and `remarks` are the model's own."""
    history = stop.history
    found = status(history)
    failed, wanted = found.life.isfinite().cpu().numpy(), stop.wanted.cpu().numpy()

    notes = history_notes(forecaster, stop, found)
    notes[Note.UNFAMILIAR] |= ends_too_soon(forecaster, stop.levelled, law, options)
    is_settled = failed | ~wanted | notes[Note.UNFAMILIAR] | [Note.UNFAMILIAR in words for words in remarks["note"]]
    notes[Note.UNFAMILIAR] |= left_the_band(forecaster, stop.levelled, law, ~is_settled, seed)

    tensors = {
        "cycle": history.last_cycle,
        "threshold": options.sign * history.at_usual_temperature().threshold,
        "eol_cycle": found.life,
        "readings": history.count,
        "whole_cycles": history.has_whole_cycles,
        "hours_per_cycle": _pace(history),
    }
    texts = {"cell": history.names, "condition": history.conditions, **remarks}
    columns = {name: values.cpu().numpy() for name, values in tensors.items()}
    columns |= state_columns(stop, options.sign, notes[Note.SUDDEN_DROP])
    unseen_when_new = notes[Note.LATE_START] | stop.levelled.age_unknown
    columns["initial_health"][unseen_when_new] = forecaster.training.get("median_initial_health", np.nan)
    if forecaster.has_no_threshold and forecaster.training.get("health") in forecaster.inputs.signals:
        for name in ("initial_health", "fade_per_100", "knee_cycle"):  # of a sensor that stands in for the health
            columns[name][:] = np.nan
    columns |= {name: np.array(values, object) for name, values in texts.items()}
    return Findings(
        columns={name: values[wanted] for name, values in columns.items()},
        notes={note: holds[wanted] for note, holds in notes.items()},
    )


def _pace(history: Fleet) -> torch.Tensor:
    """Hours per cycle, rests included, over the last quarter of the readings or the last fifty. NaN without times."""
    if history.gap_hours.isnan().all():
        return history.gap_hours[:, 0]
    recent = history.since((history.count - (history.count // 4).clamp_min(_PACE_READINGS) - 1).clamp_min(0))
    timed = recent.mask[:, 1:] & recent.gap_hours[:, 1:].isfinite()
    return recent.gap_hours[:, 1:].where(timed, 0).sum(1) / (recent.cycle.diff(dim=1) * timed).sum(1)
