from typing import ClassVar

from tests.models.contract import ModelContract


class TestContract(ModelContract):
    model: ClassVar = {"name": "arnn", "members": 5, "steps_per_life": 12, "draws": 40}
    optimizer: ClassVar = {"name": "rlm", "steps": 8}
    monte_carlo_error = 0
