"""What a checkpoint holds, as objects: a model, and all that was settled when it was trained."""

from dataclasses import dataclass, field
from typing import Any, TypedDict

from rulnet.data.cells import Cells
from rulnet.data.inputs.choice import inputs_for_forecast
from rulnet.data.inputs.impedance import CapacityMap
from rulnet.data.inputs.kinds import NO_INPUTS, Inputs
from rulnet.data.inputs.values import InputValues
from rulnet.data.options import DataOptions
from rulnet.distributions.calibrated import Calibration
from rulnet.models.abilities import is_thread_safe
from rulnet.models.base import Model


class TrainingRecord(TypedDict, total=False):
    """What a model was trained on, and how it did in validation: a plain dictionary, empty for an untrained one."""

    cells: list[str]
    failed_cells: int
    readings: int
    #: The health column's name.
    health: str
    #: The least and the greatest initial health.
    initial_health: list[float]
    #: The earliest end of a life or of a record. Format 1 checkpoints lack this.
    shortest_life: float
    #: The further inputs that the model read, as `Inputs.to_plain` gives them. Format 1 checkpoints lack this.
    inputs: dict[str, Any]
    #: The share of the error that each of those inputs takes away, greatest first. Format 1 checkpoints lack this.
    input_gains: dict[str, float]
    #: "validation" if held-out cells were forecast without each input, "model" for its own estimate, else None.
    input_gains_method: str | None
    simulated: bool
    data_sha256: str
    optimizer: dict[str, Any]
    #: The metrics of docs/evaluation.md; empty if nothing could be scored.
    validation: dict[str, Any]
    #: The versions of rulnet, Python and the libraries.
    environment: dict[str, Any]


@dataclass(frozen=True, eq=False, repr=False)
class TrainedModel:
    """The part of a `Forecaster` that its forecasts and trackers rest on."""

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


def uses_threads(forecaster: TrainedModel) -> bool:
    """Whether several chunks of cells are worked on at once. A GPU gains nothing by that."""
    return is_thread_safe(forecaster.model) and forecaster.device == "cpu"


def inputs_of(forecaster: TrainedModel, cells: Cells) -> Inputs:
    """The inputs of a forecast of `cells`. A named one that cannot be used gives a warning."""
    return inputs_for_forecast(forecaster.inputs, cells, forecaster.model.reads)


def input_values(forecaster: TrainedModel, cells: Cells, inputs: Inputs) -> InputValues:
    """The values in `cells` of those `inputs` that the model reads, with the notes on all of them."""
    values = InputValues.of(cells, inputs)
    # An expected life that merely stands in a column is not missed where it is blank.
    if inputs.has_expected_life and (forecaster.inputs.has_expected_life or cells.options.expected_life is not None):
        values = values.needing_expected_life()
    return values.only(forecaster.model.reads)
