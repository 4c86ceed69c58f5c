from typing import ClassVar

from tests.models.contract import ModelContract


class TestRnnContract(ModelContract):
    model: ClassVar = {"name": "rnn", "members": 5, "steps_per_life": 12, "draws": 40}
    optimizer: ClassVar = {"name": "adam", "steps": 15}
    monte_carlo_error = 0


class TestRnfContract(TestRnnContract):
    model: ClassVar = {"name": "rnf", "members": 5, "steps_per_life": 12, "draws": 40}


class TestGprContract(ModelContract):
    model: ClassVar = {"name": "gpr", "points": 12}
    optimizer: ClassVar = {"name": "lbfgs", "steps": 1}
    monte_carlo_error = 0


class TestRvmContract(TestGprContract):
    model: ClassVar = {"name": "rvm", "points": 12, "iterations": 20}


class TestPolynomialContract(TestGprContract):
    model: ClassVar = {"name": "polynomial", "points": 12}
