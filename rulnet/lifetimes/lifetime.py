"""`rulnet.lifetime`: what a test says of the whole population."""

import warnings
from collections.abc import Iterable
from typing import Any

from rulnet.data.copies import without_copies
from rulnet.data.loading import Source, as_cells, queried
from rulnet.data.options import DataOptions
from rulnet.errors import RulnetError, RulnetWarning, unknown
from rulnet.forecasting.forecaster import Forecaster, load
from rulnet.lifetimes.doubts import about_cells, about_forecasts, about_laws_of_stress, about_populations
from rulnet.lifetimes.families import FAMILIES
from rulnet.lifetimes.life_table import is_table_of_lives
from rulnet.lifetimes.lives import Lives, lives_of_histories, lives_of_table
from rulnet.lifetimes.methods import Classical, Completed, Method, ModelUsed
from rulnet.lifetimes.populations import Population, alike_cells, divide, group_names
from rulnet.lifetimes.result import Lifetime
from rulnet.storage.writing import PathLike
from rulnet.wording import option

METHODS = ("forecast", *FAMILIES)


def lifetime(
    cells: Source,
    method: str = "forecast",
    by: str | None = None,
    stress: str | Iterable[str] | None = None,
    model: Forecaster | PathLike | None = None,
    *,
    exact_law: bool = False,
    final: bool = False,
    life_column: str | None = None,
    seed: int = 0,
    **options: Any,
) -> Lifetime:
    """Estimate the life of the population that a test's cells come from, while the test runs or after it.

    Args:
        cells: Histories, as anything that `read` takes; or a table of `cell, life, failed`, which needs no threshold.
        method: `forecast` completes each running cell's life from its forecast. `weibull` and `lognormal` are maximum
            likelihood fits to the failures and the running cells' ages. A table of lives cannot be forecast, and gets
            `weibull` in place of `forecast`.
        by: A column whose values are separate populations, such as `supplier`.
        stress: Columns that life depends on: by Arrhenius' law for a temperature, and log-linearly for any other.
        model: A forecaster or a checkpoint's path, whose data options then hold. Without one, `forecast` learns from
            the test itself.
        exact_law: Give the textbook's bounds, which take the law of stress for granted.
        final: The test's length was fixed beforehand, and this is the one look at it, so a verdict follows the bounds.
        life_column: The column of lives in a table of them, if its name does not show that.
        seed: All that the draws depend on.
        **options: The data options of `read`, such as `threshold` or `eol_on`.

    Returns:
        The estimates, from which `to_frame`, `ranking`, `channels` and `report` answer.
    """
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    if not isinstance(by, str | None):
        raise RulnetError(f"by takes one column's name, not {by!r}. To group by several, join them in a new column.")
    stresses = _column_names(stress)
    forecaster = model if isinstance(model, Forecaster | None) else load(model)
    lives = _read_lives(cells, by, stresses, life_column, forecaster, options)
    doubts = list(lives.doubts)
    if method == "forecast" and lives.cells is None:
        method = "weibull"
        doubts.append(f"A table of lives has no histories to forecast from, so {option('method', method)} was used.")

    groups = group_names(lives)
    divisions = divide(lives, groups, stresses)
    chosen: Method
    if method == "forecast":
        chosen = Completed.of(lives, forecaster, alike_cells(lives, groups, stresses), seed)
    else:
        chosen = Classical(method, lives, seed)
    populations = [Population(**vars(division), method=chosen, exact_law=exact_law) for division in divisions]
    if all(population.obstacle for population in populations):
        whose = "" if len(populations) == 1 else f" for any group. For {populations[0].name}"
        raise RulnetError(f"There is no answer{whose}: {populations[0].obstacle}.")

    doubts += about_cells(chosen.lives)
    doubts += about_populations(populations)
    doubts += about_laws_of_stress(populations)
    doubts += about_forecasts(chosen)
    for doubt in doubts:
        warnings.warn(doubt, RulnetWarning, stacklevel=2)
    return Lifetime(populations, by, doubts, final, _model_used(chosen, model))


def _model_used(method: Method, given: Forecaster | PathLike | None) -> ModelUsed | None:
    if not isinstance(method, Completed) or method.model is None:
        return None
    checkpoint = None if isinstance(given, Forecaster | None) else str(given)
    return ModelUsed(method.model.model.name, method.model.training, checkpoint, is_of_the_test=given is None)


def _column_names(given: str | Iterable[str] | None) -> list[str]:
    names = given.split(",") if isinstance(given, str) else given or ()
    return list(dict.fromkeys(filter(None, (str(name).strip() for name in names))))


def _read_lives(
    source: Source,
    by: str | None,
    stresses: list[str],
    life_column: str | None,
    model: Forecaster | None,
    options: dict[str, Any],
) -> Lives:
    source, options = queried(source, options)
    given = DataOptions().updated(**options)
    if life_column or is_table_of_lives(source, given):
        lives = lives_of_table(source, given, by, stresses, life_column)
    else:
        cells = as_cells(source, DataOptions(), options) if model is None else model.cells(source, options)
        lives = lives_of_histories(without_copies(cells), by, stresses)
    for name in stresses:
        lives = lives.without(lives.named[name].isna(), f"with no {name}")
    return lives
