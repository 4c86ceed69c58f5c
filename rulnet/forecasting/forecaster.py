"""The fitted model that users hold, and its checkpoint."""

import copy
import warnings
from contextlib import nullcontext
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any, cast

import pandas as pd
from torch import Tensor

from rulnet.calibration.mapping import Calibration
from rulnet.data.cells import Cells
from rulnet.data.inputs.choice import inputs_for_forecast
from rulnet.data.inputs.impedance import CapacityMap
from rulnet.data.inputs.kinds import NO_INPUTS, Inputs
from rulnet.data.inputs.values import InputValues
from rulnet.data.loading import Reader, Source, as_cells, queried
from rulnet.data.options import DataOptions
from rulnet.data.tensors import check_threshold
from rulnet.errors import RulnetError, RulnetWarning
from rulnet.fleet import Fleet
from rulnet.forecasting.background import Background
from rulnet.forecasting.forecast import Forecast
from rulnet.forecasting.histories import Matching
from rulnet.forecasting.pipeline import Progress, forecast_cells
from rulnet.forecasting.tracker import Tracker
from rulnet.forecasting.training_record import TrainingRecord
from rulnet.models.abilities import is_thread_safe
from rulnet.models.base import Model
from rulnet.models.registry import DEFAULT_MODEL, Choice, build, full_arguments, named, rebuild
from rulnet.numerics.devices import checked_device
from rulnet.numerics.repeatable import repeatable
from rulnet.numerics.threads import meanwhile
from rulnet.storage.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from rulnet.storage.writing import PathLike
from rulnet.wording import option

if TYPE_CHECKING:
    from rulnet.projection.duties import DutySource
    from rulnet.projection.projection import Projection


@dataclass(frozen=True, eq=False, repr=False)
class Forecaster:
    """A model with all that it needs to forecast from a file. `fit`, `load` and `untrained` make one."""

    model: Model
    arguments: dict[str, Any]  # of the model's constructor
    options: DataOptions = field(default_factory=DataOptions)
    calibration: Calibration | None = None
    training: TrainingRecord = field(default_factory=lambda: TrainingRecord())
    device: str = "cpu"
    #: Set if it forecasts from impedance tests, which this turns into capacities.
    capacity_map: CapacityMap | None = None
    #: The further inputs that it was trained with, any that were named and that the model ignores among them.
    inputs: Inputs = NO_INPUTS

    def __repr__(self) -> str:
        cells = f"trained on {len(self.training['cells'])} cells" if self.training else "untrained"
        return f"<Forecaster: {self.model.name}, {cells}, threshold {self.options.threshold}>"

    def predict(
        self,
        cells: Source,
        *,
        every: float | None = None,
        rests: PathLike | pd.DataFrame | None = None,
        age: str = "auto",
        seed: int | None = None,
        progress: Progress | None = None,
        **options: Any,
    ) -> Forecast:
        """Forecast the remaining life of each cell, from its last reading.

        Args:
            cells: The histories so far, as anything that `read` takes.
            every: Also forecast from each multiple of this many cycles, as would have been done then.
            rests: A plan of future rests, for a model that reads one.
            age: "unknown" if the cells are used, and their cycle numbers say nothing of their age; or "known". By
                default it is unknown for a cell that starts far below every training cell.
            seed: For models that simulate; by default, the training seed.
            progress: Called with (cells done, cells) after each chunk.
            **options: Data options, which override those that the model was trained with. These cells'
                `cell_table`, `voltage_curves` and `expected_life` go here.

        Returns:
            A distribution for each cell and starting cycle.
        """
        cells = self.cells(cells, options)
        self.check_threshold(cells)
        with repeatable(self.device):
            return forecast_cells(self, cells, every, rests, age, seed, progress)

    def project(
        self, duty: "DutySource", cells: Source | None = None, years: float | None = None, **options: Any
    ) -> "Projection":
        """Project health under a duty. The model must be `duty`.

        Args:
            duty: Segments or a profile, as a DataFrame or files; or the simulated `home`, `car`, `depot` or `demo`.
            cells: The histories of worn cells, which go on from their last readings. By default, the cell is new.
            years: Repeat the duty for so long. By default it is gone through once.
            **options: Data options, as for `predict`.

        Returns:
            The band of health and the life under each duty.
        """
        from rulnet.projection.projection import Projection  # a plain forecast need not wait for it

        with repeatable(self.device):
            return Projection(self, duty, cells, years, options)

    def track(self, history: Source | None = None, *, cell: str | None = None, **options: Any) -> Tracker:
        """Follow one cell, a reading at a time.

        Args:
            history: Its readings so far, if it has any.
            cell: Its name, which picks it from a `history`, a `cell_table` or `voltage_curves` of several.
            **options: Data options, as for `predict`.

        Returns:
            A tracker, whose `update` takes each reading and whose `forecast` equals that of `predict`.
        """
        if history is None or (isinstance(history, pd.DataFrame) and history.empty):
            return Tracker.before_any_reading(self, cell or "cell", options)
        cells = self.cells(history, options)
        return Tracker(self, cells if cell is None else cells.select([cell]))

    def restore(self, path: PathLike) -> Tracker:
        """Go on with a tracker that was saved, by this model or by an earlier one of the same health column.

        Args:
            path: The file that `Tracker.save` wrote. It holds no code, and opening it runs none from it.

        Returns:
            A tracker with the same readings, inputs and data options.
        """
        return Tracker.restored(self, path)

    def log_likelihood(self, fleet: Fleet) -> Tensor:
        """The log-density of each cell's readings, under wpme, relaxation, multiphase or particle.

        Args:
            fleet: As `Cells.to_fleet` gives it, on the model's device.

        Returns:
            One value for each cell, with gradients for the model's parameters and for `fleet.health`.
        """
        if not isinstance(fleet, Fleet):
            raise RulnetError("log_likelihood takes tensors: give it rulnet.read(...).to_fleet().")
        return self.model.log_likelihood(fleet)

    def cells(self, source: Source | Reader, options: dict[str, Any]) -> Cells:
        """The cells in `source` as this model reads them, under its own options and these `options` above them."""
        if not callable(source):
            source, options = queried(source, options)
            if self.capacity_map is not None:
                source = self.capacity_map.cells(source, self.options.updated(**options))
        model, is_read_here = self.model, self.uses_threads and not callable(source)
        with meanwhile(model.match_ahead) if is_read_here and isinstance(model, Matching) else nullcontext():
            cells = as_cells(source, self.options, options)
        if self.training and cells.options.direction != self.options.direction:
            raise RulnetError(
                f"The model was trained on a {self.options.direction} {self.training['health']}, and cannot "
                f"forecast a {cells.options.direction} one. Train a model with "
                f"{option('direction', cells.options.direction)}."
            )
        if self.training and cells.health != self.training["health"]:
            message = f"The model was trained on {self.training['health']}, but these cells have {cells.health}."
            warnings.warn(message, RulnetWarning, stacklevel=3)
        return cells

    @property
    def has_no_threshold(self) -> bool:
        """Whether it learnt from stated lives alone."""
        return (
            self.options.threshold is None and self.options.life_column is not None and not self.model.needs_threshold
        )

    def check_threshold(self, cells: Cells) -> None:
        """Refuse cells whose threshold, or lack of one, the model cannot forecast."""
        if not self.has_no_threshold:
            check_threshold(cells, cells.options)
        elif cells.options.threshold is not None:
            raise RulnetError(
                f"The model learnt the lives in '{self.options.life_column}', and cannot forecast a threshold. "
                f"Leave out {option('threshold')}."
            )

    def background(self, options: DataOptions, age: str = "auto") -> Background:
        """What the training tells of cells that are forecast under these `options`."""
        return Background(self.training, self.options, options, age)

    def inputs_of(self, cells: Cells) -> Inputs:
        """The inputs of a forecast of `cells`. A named one that cannot be used gives a warning."""
        return inputs_for_forecast(self.inputs, cells, self.model.reads)

    def input_values(self, cells: Cells, inputs: Inputs) -> InputValues:
        """The values in `cells` of those `inputs` that the model reads, with the notes on all of them."""
        values = InputValues.of(cells, inputs)
        # An expected life that merely stands in a column is not missed where it is blank.
        if inputs.has_expected_life and (self.inputs.has_expected_life or cells.options.expected_life is not None):
            values = values.needing_expected_life()
        return values.only(self.model.reads)

    @property
    def uses_threads(self) -> bool:
        """Whether several chunks of cells are worked on at once. A GPU gains nothing by that."""
        return is_thread_safe(self.model) and self.device == "cpu"

    def to(self, device: str) -> "Forecaster":
        """A forecaster that computes on `device`, such as "cpu" or "cuda". This one stays where it is."""
        target = checked_device(device)
        if target == checked_device(self.device):
            return self
        return replace(self, model=copy.deepcopy(self.model).to(target), device=device)

    def save(self, path: PathLike) -> None:
        """Write a checkpoint to `path`, whole or not at all. It refers to no other file."""
        checkpoint = Checkpoint(
            model=self.model.name,
            arguments=self.arguments,
            seed=self.model.seed,
            state=self.model.state_dict(),
            options=asdict(self.options),
            inputs=self.inputs.to_plain(),
            calibration=asdict(self.calibration) if self.calibration else None,
            capacity_map=asdict(self.capacity_map) if self.capacity_map else None,
            training=dict(self.training),
        )
        write_checkpoint(path, checkpoint)


def load(path: PathLike, device: str = "cpu") -> Forecaster:
    """Open a checkpoint. It holds no code, and loading runs none from it.

    Args:
        path: A `model.ckpt`, from any device and from this release or an earlier one.
        device: Where to compute, such as "cpu" or "cuda".

    Returns:
        The forecaster that was saved.
    """
    saved = read_checkpoint(path)
    try:
        forecaster = Forecaster(
            model=rebuild(saved),
            arguments=saved.arguments,
            options=DataOptions().updated(**saved.options),
            calibration=Calibration(**saved.calibration) if saved.calibration else None,
            training=cast(TrainingRecord, saved.training),
            capacity_map=CapacityMap(**saved.capacity_map) if saved.capacity_map else None,
            inputs=Inputs.from_plain(saved.inputs),
        )
    except (RulnetError, KeyError, TypeError, RuntimeError) as error:
        raise RulnetError(
            f"Cannot use {path}, written by rulnet {saved.written_by}: {str(error).splitlines()[0]} "
            "Upgrade rulnet, or install the package that provides its model."
        ) from error
    return forecaster.to(device)


def untrained(model: Choice = DEFAULT_MODEL, *, seed: int = 0, device: str = "cpu", **options: Any) -> Forecaster:
    """A model that forecasts without training cells.

    Args:
        model: A name, or a dictionary of `name` and settings. By default, fleetnet with its shipped weights.
        seed: For models that simulate.
        device: Where to compute, such as "cpu" or "cuda".
        **options: Data options for every forecast, such as `threshold` or `expected_life`.

    Returns:
        A forecaster whose `training` is empty. It reads no signals, covariates or voltage curves.
    """
    name, given = named(model, "model")
    arguments = full_arguments(name, given)
    built = build(name, arguments, seed).eval()
    if not built.works_untrained:
        raise RulnetError(f"{name} must be trained first: use `rulnet train model={name}` or rulnet.fit.")
    chosen = DataOptions().updated(**options)
    if chosen.cell_table is not None or not isinstance(chosen.voltage_curves, bool | None):
        raise RulnetError(
            "A cell_table and voltage_curves belong to the cells that are forecast: give them to predict."
        )
    return Forecaster(built, arguments, chosen).to(device)
