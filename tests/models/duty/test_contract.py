from typing import ClassVar

from tests.models.contract import ModelContract


class TestDuty(ModelContract):
    model: ClassVar = {"name": "duty", "readings": 10, "draws": 200}
    optimizer: ClassVar = {"name": "em", "steps": 3}
    monte_carlo_error = 0
