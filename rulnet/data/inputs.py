"""The one description of the columns that rulnet understands, and of the further inputs that a model may read.

Reading, cleaning, the tensors and the tracker all follow from it. A measurement that is not listed here needs no
entry: a user names it as a signal or a covariate.
"""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class StandardColumn:
    """An optional column of the clean table that has a meaning of its own."""

    name: str
    kind: Literal["time", "number", "text", "flag"]
    #: The data option that names it in a file, if there is one.
    option: str | None = None
    #: The [cells, readings] field of `Fleet` that holds its values as they are, if there is one.
    fleet_field: str | None = None
    #: Whether it is fixed for each cell, so that a cell table may give it.
    per_cell: bool = False


#: The columns that say which reading a row is.
KEY_COLUMNS = ("cell", "cycle")

#: In the order that they have in the clean table, behind the keys and the health column.
STANDARD_COLUMNS = {
    column.name: column
    for column in (
        StandardColumn("start_time", "time", "time_column"),
        StandardColumn("temperature_c", "number", "temperature_column", "temperature"),
        StandardColumn("rated_ah", "number", per_cell=True),
        StandardColumn("rest_hours", "number", "rest_column", "rest_hours"),
        StandardColumn("condition", "text", "condition_column", per_cell=True),
        StandardColumn("checkup", "flag", "checkup_column", "checkup"),
    )
}

#: The further inputs. Each is a data option, a field of `Fleet`, and a word that may stand in `Model.reads`.
INPUT_KINDS = ("signals", "covariates", "voltage_curves", "expected_life")
