"""What a request may hold. Nothing in it is ever taken for a file or an address: each table is a list of rows."""

from dataclasses import fields
from typing import Annotated, Any, Literal, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, create_model

from rulnet.data.options import DataOptions
from rulnet.errors import RulnetError, unknown

Rows = list[dict[str, Any]]

#: The data options that a request may give. None of them names a file.
DATA_OPTIONS = (
    *(option.name for option in fields(DataOptions) if option.name.endswith("_column")),
    *("threshold", "rated_ah", "direction", "eol_window", "eol_on", "eol_between", "expected_life"),
    *("capacity_unit", "date_order", "decimal", "cycles_from", "discharge_sign"),
)
SIDE_TABLES = ("previous", "cell_table", "voltage_curves", "rests")
_MOST_QUANTILES = 100


def _without_commas(given: Any) -> Any:
    """A query string has `0.1,0.9`, as the flag has."""
    if isinstance(given, list):
        return [part for item in given for part in (item.split(",") if isinstance(item, str) else [item])]
    return given


class _Questions(BaseModel):
    model_config = ConfigDict(extra="forbid")

    quantiles: Annotated[list[float] | None, BeforeValidator(_without_commas)] = Field(
        None, max_length=_MOST_QUANTILES, description="the levels of the rul_qNN columns (default: 0.05, 0.5, 0.95)"
    )
    horizon: float | None = Field(None, description="add p_fail, the chance of failing within so many more cycles")
    by_cycle: float | None = Field(None, description="add p_fail_by, the chance that life ends by this cycle")
    risk: float | None = Field(None, description="add replace_by, the last cycle with at most this chance of failure")
    health_at: float | None = Field(None, description="add health_at_qNN, the band of health at this cycle")
    age: Literal["auto", "known", "unknown"] | None = Field(None, description="unknown: the cells are used")


def _data_field(option: Any) -> tuple[Any, Any]:
    # The page of docs goes by the first type, and would refuse 80% as no number.
    kind = str | option.type if str in get_args(option.type) else option.type | None
    return kind, Field(None, description=option.metadata["help"])


_OFFERED: dict[str, Any] = {
    option.name: _data_field(option) for option in fields(DataOptions) if option.name in DATA_OPTIONS
}
#: What a query string may hold.
Questions: Any = create_model("Questions", __base__=_Questions, **_OFFERED)


class JsonBody(Questions):
    """The readings, with any of the parameters. Those given here win over the query string's."""

    readings: Rows = Field(description="a row for each reading, under any labels that a file may have")
    previous: Rows | None = Field(None, description="an earlier answer: add eol_change")
    cell_table: Rows | None = Field(None, description="a row for each cell")
    voltage_curves: Rows | None = Field(None, description="rows of cell, cycle, voltage_v and capacity_ah")
    rests: Rows | None = Field(None, description="planned rests: rows of cycle, hours and optionally cell")


def explained(fault: Any, place: tuple[Any, ...], known: Any) -> RulnetError:
    """One of pydantic's faults, which lies at this `place` of a model with the `known` fields."""
    if not place:
        return RulnetError(f"The body is no JSON that can be read. {fault['msg']}.")
    name = str(place[0])
    if fault["type"] == "extra_forbidden":
        return unknown("keyword", name[:60], known)
    if name in ("readings", *SIDE_TABLES):
        example = ', such as [{"cell": "A", "cycle": 1, "capacity_ah": 1.98}]' * (name == "readings")
        return RulnetError(f"{name} must be a list of rows{example}. The service reads no file and no address.")
    return RulnetError(f"Cannot use {fault['input']!r:.60} as {name}. {fault['msg']}.")
