"""What a model was trained on."""

from typing import Any, TypedDict


class TrainingRecord(TypedDict, total=False):
    """What a model was trained on, and how it did in validation: a plain dictionary, empty for an untrained one.

    An entry that the training did not record is absent.
    """

    #: The cells that it learned from, and the number of others that a model's `most_cells` left out.
    cells: list[str]
    cells_left_out: int
    failed_cells: int
    readings: int
    #: The health column's name.
    health: str
    #: The least and the greatest initial health.
    initial_health: list[float]
    median_initial_health: float
    #: The median rating, in the health's own unit; None if the cells had none.
    rated_health: float | None
    #: The share of its health that a degree adds to a reading, in the median cell whose temperature varied.
    share_per_degree: float
    #: The earliest end of a life or of a record.
    shortest_life: float
    #: The further inputs that the model read, as `Inputs.to_plain` gives them.
    inputs: dict[str, Any]
    #: The share of the error that each of those inputs takes away, greatest first.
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
