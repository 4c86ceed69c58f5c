"""What the reader of a population's life should be warned of, in sentences."""

from collections.abc import Sequence

import numpy as np

from rulnet.data.reading.account import counted, listed
from rulnet.forecasting.forecaster import Forecaster
from rulnet.forecasting.notes import marked
from rulnet.lifetimes.classical import Fit
from rulnet.lifetimes.lives import Lives
from rulnet.lifetimes.methods import Completed, Method
from rulnet.lifetimes.populations import ALL, Group, Population
from rulnet.lifetimes.stresses import setting_text
from rulnet.notes import Note

_MISFIT_CONFIDENCE = 0.95  # two sets of such bounds lie apart by chance about once in a hundred
_SURE = 0.9  # the confidence at which an activation energy is called negative


def about_forecasts(lives: Lives, method: Method, model: Forecaster | None) -> list[str]:
    """What weakens the forecasts that completed the lives."""
    if not isinstance(method, Completed) or lives.cells is None or method.notes.empty:
        return []
    said = []
    if not method.knows_a_life:
        said.append(
            "No cell has failed yet, so the answer rests on the fade so far and on simulated ageing. A model trained "
            "on aged cells of the same kind makes it surer."
        )
    if method.is_too_early:
        said.append("Most cells have too few readings for a verdict on a target, whatever the bounds say.")
    if model is not None and model.training and model.options.threshold != lives.cells.options.threshold:
        said.append(
            f"The model was trained with the threshold {model.options.threshold}, not {lives.cells.options.threshold}."
        )
    if doubted := int(marked(method.notes, Note.UNFAMILIAR, Note.FEW_READINGS).sum()):
        said.append(
            f"Trust the forecasts less for {doubted} of {counted(len(method.notes), 'running cell')}: they have few "
            "readings, or are unlike the cells that the model learned from."
        )
    return said


def about_populations(populations: Sequence[Population]) -> list[str]:
    """Which populations have no estimate, and which have one from very few failures."""
    blank: dict[str, list[str]] = {}
    for population in populations:
        if population.obstacle:
            blank.setdefault(population.obstacle, []).append(population.name)
    said = [f"There is no answer for {listed(names)}: {obstacle}." for obstacle, names in blank.items()]
    if few := [each.name for each in populations if isinstance(each.estimate, Fit) and each.estimate.widening > 1]:
        whose = "" if few == [ALL] else f" of {listed(few)}"
        said.append(f"So few cells{whose} failed that the bounds were widened. They rest mostly on the assumed law.")
    return said


def about_laws_of_stress(populations: Sequence[Population]) -> list[str]:
    """The bounds take the law for granted, so say where the test contradicts it or cannot check it."""
    said = []
    for population in populations:
        estimate, stresses = population.estimate, population.stresses
        if estimate is None or not stresses.terms:
            continue
        cells = "the cells" if population.name == ALL else f"the cells of {population.name}"
        _, _, highest = estimate.effect(stresses.unit_changes()).bounds(_SURE)
        if any(term.is_arrhenius and high < 0 for term, high in zip(stresses.terms, highest, strict=True)):
            said.append(
                f"The activation energy is negative: {cells} live longer when hotter. Something else, such as lithium "
                "plating, ends the colder lives, and life may peak in between. Do not rely on the law."
            )
        if not population.has_levels:
            continue
        if len(population.tested) > 1 + len(stresses.terms):
            if missed := [setting_text(group.setting) for group in population.tested if _misfits(group)]:
                said.append(
                    f"The law of stress does not fit {cells} at {'; '.join(missed)}. They may age in another way, or "
                    "differ in something else. Do not rely on the law."
                )
        elif any(term.level is None for term in stresses.terms):
            said.append(
                f"The law of stress cannot be checked on {cells}, since it fits any {len(population.tested)} settings. "
                "At another setting, it may be further off than the bounds say."
            )
    return said


def _misfits(group: Group) -> bool:
    """Whether the median life of these cells alone lies clear of the one that the law of stress gives them."""
    by_law, alone = group.log_life([50]), group.alone.log_life([50])
    if by_law is None or alone is None:
        return False
    _, low, high = np.hstack([each.bounds(_MISFIT_CONFIDENCE).numpy() for each in (by_law, alone)])
    return bool(low.max() > high.min())
