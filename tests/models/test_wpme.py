from typing import ClassVar

from tests.models.contract import ModelContract


class TestContract(ModelContract):
    model: ClassVar = {"name": "wpme", "time_scale": "power"}
    monte_carlo_error = 0
