"""The names under which an ageing test's clocks and stresses travel in `Fleet.signals`."""

from typing import Any

#: Both count from when the cell was new. Without `full_cycles`, the age is the count of cycles.
CLOCKS = ("days", "full_cycles")
C_RATES = ("charge_c_rate", "discharge_c_rate")
#: These mean nothing to a cell at rest.
CYCLING_STRESSES = ("depth_of_discharge", *C_RATES)
#: The stresses that are found by name.
STRESSES = ("temperature_c", "soc_mean", *CYCLING_STRESSES)


def days_of_cycling(cycles: Any, charge_c_rate: Any, discharge_c_rate: Any) -> Any:
    """How long so many equivalent full cycles take without a rest."""
    return cycles * (1 / charge_c_rate + 1 / discharge_c_rate) / 24
