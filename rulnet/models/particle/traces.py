"""The filter's estimates along a history, for TensorBoard."""

import torch
from torch import Tensor

from rulnet.fleet import Fleet
from rulnet.models.particle.blocks import Grid, block_numbers, gather_blocks
from rulnet.models.particle.cloud import Cloud
from rulnet.models.particle.engine import Filter
from rulnet.models.particle.histories import ages, readable
from rulnet.numerics.resampling import weights_of


def filter_traces(engine: Filter, cells: Fleet, origin: Tensor, grid: Grid | None) -> dict[str, Tensor]:
    """[cells, readings] the effective sample size, and each parameter's posterior mean, after each reading's block."""
    read = readable(cells)
    blocks = gather_blocks(read, ages(read, origin), grid)
    names = ["effective_sample_size", *(f"parameter_{name}" for name in engine.space.names)]
    table = blocks.age.new_full((len(names), *blocks.age.shape), torch.nan)

    def watch(rows: Tensor, number: int, cloud: Cloud) -> None:
        p = engine.space.values(cloud.particles.free)
        weight = weights_of(cloud.log_weight)
        means = [(getattr(p, name) * weight).nansum(1) for name in engine.space.names]
        table[:, rows, number] = torch.stack([cloud.effective, *means]).double()

    engine.advance(engine.start(len(cells)), blocks, watch)
    latest = (torch.searchsorted(read.cycle.contiguous(), cells.cycle.contiguous(), right=True) - 1).clamp_min(0)
    number = block_numbers(ages(read, origin), grid).gather(1, latest)
    return {name: values.gather(1, number) for name, values in zip(names, table, strict=True)}
