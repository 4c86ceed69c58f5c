"""The one description of the columns that rulnet understands, and of the further inputs that a model may read.

Reading, cleaning, the tensors and the tracker all follow from it. A measurement that is not listed here needs no
entry: a user names it as a signal or a covariate.
"""

from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Literal, Self

from rulnet.stresses import CLOCKS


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
#: The stresses travel among the `signals` of a `Fleet`, and the clocks of an ageing test with them.
INPUT_KINDS = ("signals", "covariates", "voltage_curves", "expected_life", "stresses")
_NAMED_KINDS = ("signals", "covariates", "stresses")


@dataclass(frozen=True)
class Inputs:
    """Which further inputs a model was given. A checkpoint keeps these names, and none of their values."""

    signals: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    #: For each covariate of text, the values that the training cells had.
    levels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    voltage_curves: bool = False
    #: The column of each cell's expected life, and the life of a cell for which no column states one.
    expected_life_column: str | None = None
    expected_life: float | None = None
    #: With the clocks that they refer to.
    stresses: tuple[str, ...] = ()

    @classmethod
    def from_plain(cls, saved: Mapping[str, Any]) -> Self:
        """The inputs that a checkpoint holds as lists and dictionaries."""
        names: dict[str, Any] = {kind: tuple(saved.get(kind, ())) for kind in _NAMED_KINDS}
        levels = {name: tuple(values) for name, values in saved.get("levels", {}).items()}
        return cls(**{**saved, **names, "levels": levels})

    def to_plain(self) -> dict[str, Any]:
        """These inputs in lists and dictionaries, as JSON would return them."""
        levels = {name: list(values) for name, values in self.levels.items()}
        return asdict(self) | {kind: list(getattr(self, kind)) for kind in _NAMED_KINDS} | {"levels": levels}

    @property
    def has_expected_life(self) -> bool:
        return self.expected_life_column is not None or self.expected_life is not None

    def __bool__(self) -> bool:
        return bool(self.signals or self.covariates or self.voltage_curves or self.has_expected_life or self.stresses)

    def only(self, kinds: Collection[str]) -> Self:
        """The inputs of these `INPUT_KINDS`, such as those that a model reads."""
        return type(self)(
            signals=self.signals if "signals" in kinds else (),
            covariates=self.covariates if "covariates" in kinds else (),
            levels=self.levels if "covariates" in kinds else {},
            voltage_curves=self.voltage_curves and "voltage_curves" in kinds,
            expected_life_column=self.expected_life_column if "expected_life" in kinds else None,
            expected_life=self.expected_life if "expected_life" in kinds else None,
            stresses=self.stresses if "stresses" in kinds else (),
        )

    def __str__(self) -> str:
        """Such as "the signal resistance_ohm and the voltage curves"."""
        parts = [
            f"the {noun}{'s' if len(names) > 1 else ''} {', '.join(names)}"
            for noun, names in (("signal", self.signals), ("covariate", self.covariates))
            if names
        ]
        if stresses := [name for name in self.stresses if name not in CLOCKS]:
            parts.append(f"the stress{'es' if len(stresses) > 1 else ''} {', '.join(stresses)}")
        if self.voltage_curves:
            parts.append("the voltage curves")
        if self.has_expected_life:
            parts.append("the expected life")
        return " and ".join(parts) or "no further input"


NO_INPUTS = Inputs()
