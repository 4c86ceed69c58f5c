import torch

import rulnet
from rulnet.data.tensors import to_fleet
from rulnet.models.band import band_through_quantiles
from rulnet.numerics.random import seeded
from rulnet.numerics.windows import interpolate

LEVELS = torch.tensor([0.05, 0.5, 0.95], dtype=torch.float64)


def test_the_band_holds_the_readings_on_the_way_and_meets_the_threshold_at_each_quantile():
    whole = to_fleet(rulnet.read(name="demo"))
    whole = whole.select(whole.life.isfinite())
    young = whole.until(whole.life / 2)
    truth = (whole.life - young.last_cycle)[:, None]
    rul = truth * (0.15 * (torch.randn(len(whole), 1, generator=seeded(0)) + torch.special.ndtri(LEVELS))).exp()

    ahead = truth * torch.tensor([0.05, 0.25, 0.5, 0.75])
    low, _, high = band_through_quantiles(young, rul, ahead, LEVELS).unbind(2)
    health = interpolate(young.last_cycle[:, None] + ahead, whole.cycle, whole.health)
    assert (((low <= health) & (health <= high)).double().mean(0) > 0.8).all()
    crossings = band_through_quantiles(young, rul, rul, LEVELS).diagonal(dim1=1, dim2=2)
    torch.testing.assert_close(crossings, torch.full_like(rul, 1.6))
