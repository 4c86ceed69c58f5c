"""How well the model forecasts settings that it has not seen: each quarter of them is left out in turn."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from rulnet.models.duty import Duty
from rulnet.models.duty.inference import Posterior
from rulnet.models.duty.paths import draw_paths
from rulnet.models.duty.segments import Histories, Segments
from rulnet.numerics.random import seeded
from rulnet.projection.design import Design

FOLDS = 4
_LEVELS = (0.05, 0.5, 0.95)


def fitted(model: Duty, design: Design) -> pd.DataFrame:
    """A row for each reading of the test: `cell`, `setting`, its clocks, its `loss`, and `low`, `median` and `high`.

    The band is that of a new cell which is tested like this one.
    """
    return _table(model, design, _bands(model, model.posterior, model.test))


def held_out(model: Duty, design: Design) -> pd.DataFrame | None:
    """As `fitted`, but each band is from a fit without that setting. None if there are too few settings."""
    setting = torch.tensor(_numbers(design), device=model.first.device)
    if setting.max() + 1 < FOLDS:
        return None
    order = torch.randperm(int(setting.max()) + 1, generator=seeded(model.seed, "held out")).to(setting.device)
    bands = model.first.new_zeros(*model.test.loss.shape, len(_LEVELS))
    for fold in range(FOLDS):
        left_out = order[setting] % FOLDS == fold
        bands[left_out] = _bands(model, model.refitted(~left_out), model.test.select(left_out))
    table = _table(model, design, bands)
    return table[table["cell"].duplicated()]


def _numbers(design: Design) -> np.ndarray:
    settings = design.settings()
    return np.unique(settings.assign(any=0).to_numpy(), axis=0, return_inverse=True)[1].ravel()


@torch.no_grad()
def _bands(model: Duty, posterior: Posterior, test: Histories) -> Tensor:
    """[cells, readings, levels] of the loss since the first reading."""
    first, bands = Histories(*(values[:, :1] for values in test)), []
    # A duty's laps are measured in days, of which a test may state none.
    lengths = test.lengths[:, 1:] + 1e-9 * test.lengths[:, 1:].flip(-1)
    days = lengths[..., 0].cumsum(1)
    duty, laps = Segments(lengths, test.stresses[:, 1:]), (days / days[:, -1:]).nan_to_num(0.0)
    for cells in torch.arange(len(laps), device=laps.device).split(model.cells_per_chunk):
        new, own = first.select(cells), Segments(*(values[cells] for values in duty))
        generator = seeded(model.seed, "project", device=laps.device)
        paths = draw_paths(posterior, new, posterior.typical(new), own, laps[cells], model.draws, generator)
        bands.append((paths.loss + paths.noise).quantile(laps.new_tensor(_LEVELS), -1).movedim(0, -1))
    return torch.nn.functional.pad(torch.cat(bands), (0, 0, 1, 0))


def _table(model: Duty, design: Design, bands: Tensor) -> pd.DataFrame:
    test, cell = model.test, design.segments["cell"]
    values = torch.cat([test.lengths.cumsum(1), test.loss[..., None], bands], -1)[test.mask].cpu().numpy()
    table = pd.DataFrame(values, columns=["days", "cycles", "loss", "low", "median", "high"])
    return table.assign(cell=cell, setting=_numbers(design)[cell])
