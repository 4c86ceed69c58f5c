"""The reference cells' own histories in a checkpoint, so that a forecast to any threshold can use them."""

from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from rulnet.fleet import Fleet, LifeRule, VoltageCurves
from rulnet.fleet.fleet import PER_READING


def pack(cells: Fleet) -> dict[str, Any]:
    """Plain values and unpadded tensors. A column that is blank throughout takes no room."""

    def unpadded(values: Tensor) -> Tensor:
        values = values[cells.mask]
        return values[:1].clone() if values.isnan().all() else values

    return {
        "names": list(cells.names),
        "conditions": list(cells.conditions),
        "count": cells.count,
        "threshold": cells.threshold.clone(),
        "rule": asdict(cells.rule),
        "initial_share": cells.initial_share,
        "columns": {name: unpadded(getattr(cells, name)) for name in PER_READING},
        "signals": {name: unpadded(values) for name, values in cells.signals.items()},
        "covariates": {name: values.clone() for name, values in cells.covariates.items()},
        "voltage_curves": asdict(cells.voltage_curves) if cells.voltage_curves else None,
    }


def unpack(packed: dict[str, Any]) -> Fleet:
    count = packed["count"]
    reading = torch.arange(int(count.max()), device=count.device).minimum(count[:, None] - 1)
    index = reading + (count.cumsum(0) - count)[:, None]

    def padded(columns: dict[str, Tensor]) -> dict[str, Any]:
        return {
            name: values[index] if len(values) > 1 else values.expand(index.shape) for name, values in columns.items()
        }

    return Fleet(
        names=tuple(packed["names"]),
        conditions=tuple(packed["conditions"]),
        count=count,
        threshold=packed["threshold"],
        rule=LifeRule(**packed["rule"]),
        initial_share=packed["initial_share"],
        signals=padded(packed["signals"]),
        covariates=packed["covariates"],
        voltage_curves=VoltageCurves(**packed["voltage_curves"]) if packed["voltage_curves"] else None,
        **padded(packed["columns"]),
    )
