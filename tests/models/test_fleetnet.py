from typing import ClassVar

from tests.models.contract import ModelContract


class TestContract(ModelContract):
    model: ClassVar = {"name": "fleetnet"}
    optimizer: ClassVar = {"name": "adam", "steps": 2}
    monte_carlo_error = 0.001  # single precision rounds differently in batches of other sizes
