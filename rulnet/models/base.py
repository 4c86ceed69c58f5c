"""The contract between a model and the rest of rulnet."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from rulnet.distributions import RulLaw
from rulnet.errors import RulnetError
from rulnet.fleet import Fleet
from rulnet.models.band import band_through_quantiles


class Model(nn.Module, ABC):
    """A forecaster of remaining life over a batch of cells.

    A subclass writes `objective` and `forecast`; all else has a default. Its constructor takes only JSON-plain
    values. What it learns lives in parameters, in buffers (which may change shape in `prepare` and `finish`) or in
    `get_extra_state`.

    Training calls `prepare`, then `batch` and one optimizer step for each step, then `finish`. Forecasting runs
    without gradients and must leave the module unchanged. Inputs and laws are float64.

    Defining `update`, `shard`, `fit_step`, `linearize` or `members` declares one of `rulnet.models.abilities`.
    """

    #: What a checkpoint calls it. By default, the name of the class.
    name: ClassVar[str]
    #: The optimizers that can fit this model, each with its settings. The first is the default.
    optimizers: ClassVar[Mapping[str, Mapping[str, Any]]] = {"adam": {}, "lbfgs": {}}
    #: Folds of training cells on which `candidates` are compared and the intervals calibrated.
    #: 1 calibrates on the final model's own training cells, which costs no further fit; 0 does neither.
    validation_folds: ClassVar[int] = 4
    #: Whether validation may move and widen the intervals, or only measures them.
    calibrate: ClassVar[bool] = True
    #: Whether it knows how lives end before it is trained. If not, and its training cells have shown too few ends, it
    #: is made no surer than the shipped weights.
    is_pretrained: ClassVar[bool] = False
    #: Whether cells that have not failed teach it as much as those that have, so that survivors bias nothing.
    learns_from_survivors: ClassVar[bool] = False
    #: Whether it forecasts a crossing. If not, it learns the lives of a `life_column`, and bears a NaN threshold.
    needs_threshold: ClassVar[bool] = True
    #: The most cells that it is trained on. Of a larger fleet, it gets those that teach most.
    most_cells: ClassVar[int | None] = None
    #: The most cells that validation forecasts. A calibration has only four numbers to fit.
    most_validated: ClassVar[int] = 400
    #: Most cells in one call of `init_state` or `forecast`; it bounds the memory.
    cells_per_chunk: ClassVar[int] = 512
    #: Whether `predict` may give it several chunks at once, each on a thread of its own. It is not inherited.
    thread_safe: ClassVar[bool] = False
    #: Whether `forecast` reads `Fleet.planned_rests`.
    uses_planned_rests: ClassVar[bool] = False
    #: Whether cells of any size are alike to it. If not, one unlike every training cell is noted `unfamiliar`.
    scale_free: ClassVar[bool] = False
    #: Whether it can forecast as built, without `prepare`.
    works_untrained: bool = False
    #: The fields of `Fleet` that it reads among `signals`, `covariates`, `voltage_curves` and `expected_life`.
    #: It is given no others, and a user who names one is warned.
    reads: Collection[str] = ()

    #: The run's seed, set before `prepare` and kept in the checkpoint. See `rulnet.numerics.random.seeded`.
    seed: int = 0
    #: Whether `initialise` has run, or a checkpoint has taken its place.
    is_initialised: bool = False
    #: What the constructor was given, by position and by keyword.
    constructed_with: tuple[tuple[Any, ...], dict[str, Any]]

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if "name" not in vars(cls):  # under its parent's name, a checkpoint would open as the parent
            cls.name = cls.__name__

    def __new__(cls, *positional: Any, **keywords: Any) -> Self:
        model = super().__new__(cls)
        vars(model)["constructed_with"] = (positional, keywords)
        return model

    @classmethod
    def resolve(cls, arguments: dict[str, Any]) -> dict[str, Any]:
        """A new model's arguments, with each that was left open settled, as its checkpoint will store them."""
        return arguments

    def initialise(self) -> None:
        """Take starting weights from a file. Only a new model does: one from a checkpoint needs no other file."""

    def candidates(self) -> list[dict[str, Any]]:
        """Changes of constructor arguments, among which validation chooses. The first serves if it cannot."""
        return [{}]

    def prepare(self, cells: Fleet) -> None:
        """Take scales, starting values and training samples from the training cells, which may be censored."""

    def keeps_steps(self) -> bool:
        """False if, once prepared, `finish` will undo every step. A fit that nobody watches then takes none."""
        return True

    def batch(self, cells: Fleet, step: int, generator: torch.Generator) -> Any:
        """What step number `step` trains on. It may depend on its arguments alone, so that a run can resume."""
        return cells

    @abstractmethod
    def objective(self, batch: Any) -> Tensor:
        """The differentiable scalar that training lowers. Torch's own generator is seeded for it, as dropout needs."""

    def finish(self, cells: Fleet) -> None:
        """Whatever follows the last step, such as keeping residuals or reference cells."""

    def log_likelihood(self, cells: Fleet) -> Tensor:
        """[cells] the log-density of these readings, differentiable in the parameters and in `cells.health`."""
        raise RulnetError(
            f"{self.name} has no likelihood of the readings. Use wpme, relaxation, multiphase or particle."
        )

    def input_gains(self) -> dict[str, float]:
        """The share by which each input lowers the model's error on training cells that its fit leaves out in turn.

        Training reports these where no validation folds measured the inputs.
        """
        return {}

    def diagnostics(self) -> dict[str, float]:
        """Scalars for TensorBoard, read after each step."""
        return {}

    def traces(self, cells: Fleet) -> dict[str, Tensor]:
        """[cells, readings] series along these histories, such as a filter's estimates, for TensorBoard."""
        return {}

    def init_state(self, cells: Fleet) -> Any:
        """The state after reading these histories, each of one reading or more. By default, the history itself."""
        return cells

    @abstractmethod
    def forecast(self, state: Any, generator: torch.Generator) -> RulLaw:
        """The law of the cycles from each cell's last reading until its health crosses the threshold."""

    def curve(self, state: Any, ahead: Tensor, levels: Tensor, generator: torch.Generator) -> Tensor:
        """Quantiles of health `ahead` [cells, steps] cycles after the last reading, as [cells, steps, levels].

        The default needs the state to be the history, and bends each level to meet the threshold at its RUL.
        """
        return band_through_quantiles(state, self.forecast(state, generator).quantile(levels), ahead, levels)

    def annotate(self, state: Any) -> dict[str, list[str]]:
        """Further text columns of the forecast table, one entry for each cell. Words under `note` join the notes."""
        return {}
