"""The fitted model that users hold, and its checkpoint."""

import copy
import warnings
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import pandas as pd

from rulnet.api.forecast import Forecast
from rulnet.api.predicting import Progress, forecast_cells
from rulnet.api.reading import Source, as_cells
from rulnet.api.tracker import Tracker
from rulnet.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from rulnet.data.cells import Cells
from rulnet.data.impedance import CapacityMap
from rulnet.data.options import DataOptions
from rulnet.distributions.calibrated import Calibration
from rulnet.errors import RulnetError, RulnetWarning
from rulnet.files import PathLike
from rulnet.models.base import Model
from rulnet.models.registry import DEFAULT_MODEL, build, full_arguments, rebuild
from rulnet.training.settings import Choice, checked_device, named


@dataclass(frozen=True, eq=False, repr=False)
class Forecaster:
    """A model with all that it needs to forecast from a file. `fit`, `load` and `untrained` make one."""

    model: Model
    arguments: dict[str, Any]  # of the model's constructor
    options: DataOptions = field(default_factory=DataOptions)
    calibration: Calibration | None = None
    #: What it was trained on and how it did in validation, in plain values. Empty for an untrained model.
    training: dict[str, Any] = field(default_factory=dict)
    device: str = "cpu"
    #: Set if it forecasts from impedance tests, which this turns into capacities.
    capacity_map: CapacityMap | None = None

    def __repr__(self) -> str:
        cells = f"trained on {len(self.training['cells'])} cells" if self.training else "untrained"
        return f"<Forecaster: {self.model.name}, {cells}, threshold {self.options.threshold}>"

    def predict(
        self,
        cells: Source,
        *,
        every: float | None = None,
        rests: PathLike | pd.DataFrame | None = None,
        seed: int | None = None,
        progress: Progress | None = None,
        **options: Any,
    ) -> Forecast:
        """The remaining life of each cell, from its last reading and, with `every`, from each multiple of that.

        `rests` is a plan of future rests. `progress` is called with (cells done, cells). `options`, such as
        `threshold`, override those that the model was trained with.
        """
        return forecast_cells(self, self.cells(cells, options), every, rests, seed, progress)

    def track(self, history: Source | None = None, *, cell: str | None = None, **options: Any) -> Tracker:
        """Follow one `cell` a reading at a time, from nothing or from its `history` so far."""
        if history is None or (isinstance(history, pd.DataFrame) and history.empty):
            return Tracker(self, self.options.updated(**options), cell or "cell", options.get("rated_ah") is None)
        cells = self.cells(history, options)
        return Tracker.after(self, cells if cell is None else cells.select([cell]))

    def cells(self, source: Source, options: dict[str, Any]) -> Cells:
        """`source` as this model reads it."""
        if self.capacity_map is not None:
            source = self.capacity_map.cells(source, self.options.updated(**options))
        cells = as_cells(source, self.options, options)
        if self.training and cells.options.direction != self.options.direction:
            raise RulnetError(
                f"The model was trained on a {self.options.direction} {self.training['health']}, and cannot "
                f"forecast a {cells.options.direction} one. Train a model with direction={cells.options.direction}."
            )
        if self.training and cells.health != self.training["health"]:
            message = f"The model was trained on {self.training['health']}, but these cells have {cells.health}."
            warnings.warn(message, RulnetWarning, stacklevel=3)
        return cells

    def to(self, device: str) -> "Forecaster":
        """A forecaster that computes on this device."""
        target = checked_device(device)
        if target == checked_device(self.device):
            return self
        return replace(self, model=copy.deepcopy(self.model).to(target), device=device)

    def save(self, path: PathLike) -> None:
        """Write a checkpoint, whole or not at all."""
        checkpoint = Checkpoint(
            model=self.model.name,
            arguments=self.arguments,
            seed=self.model.seed,
            state=self.model.state_dict(),
            options=asdict(self.options),
            calibration=asdict(self.calibration) if self.calibration else None,
            capacity_map=asdict(self.capacity_map) if self.capacity_map else None,
            training=self.training,
        )
        write_checkpoint(path, checkpoint)


def load(path: PathLike, device: str = "cpu") -> Forecaster:
    """Open a checkpoint from any device. It holds no code, and loading runs none from it."""
    saved = read_checkpoint(path)
    try:
        calibration = Calibration(**saved.calibration) if saved.calibration else None
        options = DataOptions().updated(**saved.options)
        mapped = CapacityMap(**saved.capacity_map) if saved.capacity_map else None
        forecaster = Forecaster(rebuild(saved), saved.arguments, options, calibration, saved.training, "cpu", mapped)
    except (RulnetError, KeyError, TypeError, RuntimeError) as error:
        raise RulnetError(
            f"Cannot use {path}, written by rulnet {saved.written_by}: {str(error).splitlines()[0]} "
            "Upgrade rulnet, or install the package that provides its model."
        ) from error
    return forecaster.to(device)


def untrained(model: Choice = DEFAULT_MODEL, *, seed: int = 0, device: str = "cpu", **options: Any) -> Forecaster:
    """A model that forecasts without training cells: by default, fleetnet with its shipped weights."""
    name, given = named(model, "model")
    arguments = full_arguments(name, given)
    built = build(name, arguments, seed).eval()
    if not built.works_untrained:
        raise RulnetError(f"{name} must be trained first: use `rulnet train model={name}` or rulnet.fit.")
    return Forecaster(built, arguments, DataOptions().updated(**options)).to(device)
