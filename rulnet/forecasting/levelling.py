"""Every model's forecast from a levelled history, and the one rule for bad news that they all share."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from rulnet.calibration.mapping import Calibration
from rulnet.calibration.widening import calibrated
from rulnet.distributions import RulLaw, Tabulated
from rulnet.distributions.earlier import Earlier
from rulnet.distributions.tabulated import TABLE_LEVELS
from rulnet.fleet import Fleet
from rulnet.fleet.late_start import is_used
from rulnet.fleet.levelled import levelled
from rulnet.fleet.present import present_line
from rulnet.forecasting.walk import Stop
from rulnet.models.base import Model


@dataclass(frozen=True, eq=False)
class LevelledStop(Stop):
    """`history` is as it was measured, and decides whether a life has ended. `state` is that of `levelled`."""

    levelled: Fleet
    rise: Tensor  # [batch] what steps add to the last levelled reading
    drop: Tensor  # [batch] the fade of a sudden drop; 0 without one

    def final_law(self, law: RulLaw, model: Model, calibration: Calibration | None) -> RulLaw:
        """The model's own `law` as users get it: calibrated, and no longer than a sudden drop leaves."""
        law = calibrated(law, model, calibration, self.levelled)
        return Earlier(law, self.as_counted(self._if_the_drop_goes_on())) if self.drop.any() else law

    def _if_the_drop_goes_on(self) -> RulLaw:
        """It may stop or steepen, so its mean fade from now on is anything from none to twice the present one."""
        margin = (present_line(self.levelled).level - self.levelled.threshold[:, None]).clamp_min(0)
        levels = margin.new_tensor(TABLE_LEVELS)
        fade = 2 * (1 - levels) * self.drop[:, None]
        return Tabulated((margin / fade).where(fade > 0, torch.inf), levels)


def levelled_stops(model: Model, stops: Iterable[Stop]) -> Iterator[LevelledStop]:
    """The same stops. A history that levelling changes, or that is found to be a used cell's, is read again."""
    for stop in stops:
        cells, rise, drop, changed = levelled(stop.history)
        used = is_used(stop.history)
        if (sound := stop.wanted & ~changed & ~used).any():
            yield LevelledStop(stop.cell, sound, stop.history, stop.state, stop.history, rise, drop)
        for again, own in ((changed & ~used, cells), (used, replace(cells, age_unknown=True))):
            if (again := again & stop.wanted).any():
                own, history = own.select(again), stop.history.select(again)
                with torch.no_grad():
                    state = model.init_state(own)
                yield LevelledStop(stop.cell[again], again[again], history, state, own, rise[again], drop[again])
