"""What the reader of a population's life should be warned of, in sentences."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from rulnet.data.reading.account import listed
from rulnet.forecasting.notes import explained
from rulnet.lifetimes.classical import Fit
from rulnet.lifetimes.lives import Lives
from rulnet.lifetimes.methods import Completed, Method
from rulnet.lifetimes.populations import ALL, FURTHEST, Group, Population
from rulnet.lifetimes.stresses import Setting, setting_text
from rulnet.lifetimes.verdict import allowed_doubt
from rulnet.wording import option

_MISFIT_CONFIDENCE = 0.95  # two sets of such bounds lie apart by chance about once in a hundred
_SURE = 0.9  # the confidence at which an activation energy is called negative


def about_cells(lives: Lives) -> list[str]:
    """Each note that is a reason for doubt, with the cells that have it."""
    rows = lives.table[lives.table["note"] != ""].reset_index().assign(status="")
    return [sentences for note, sentences in explained(rows) if note.is_doubt] if len(rows) else []


def about_forecasts(method: Method) -> list[str]:
    """What weakens the forecasts that completed the lives."""
    if not isinstance(method, Completed) or method.lives.cells is None or method.model is None:
        return []
    model, lives, said = method.model, method.lives, []
    assert lives.cells is not None
    if not method.knows_a_life:
        said.append(
            "No cell has failed yet, so the answer rests on the fade so far and on simulated ageing. A model trained "
            "on aged cells of the same kind makes it surer."
        )
    if method.is_too_early:
        said.append("Most cells have too few readings for a verdict on a target, whatever the bounds say.")
    if model.training and model.options.threshold != lives.cells.options.threshold:
        said.append(
            f"The model was trained with the threshold {model.options.threshold}, not {lives.cells.options.threshold}."
        )
    return said


def about_populations(populations: Sequence[Population]) -> list[str]:
    """Which populations have no estimate, and which have one from very few failures."""
    blank: dict[str, list[str]] = {}
    for population in populations:
        if population.obstacle:
            blank.setdefault(population.obstacle, []).append(population.name)
    said = [f"There is no answer for {listed(names)}: {obstacle}." for obstacle, names in blank.items()]
    if few := [
        each.name for each in populations if isinstance(fit := each.textbook.estimate, Fit) and fit.widening > 1
    ]:
        whose = "" if few == [ALL] else f" of {listed(few)}"
        said.append(f"So few cells{whose} failed that the bounds rest mostly on the assumed law of life.")
    return said


def about_laws_of_stress(populations: Sequence[Population]) -> list[str]:
    """Where the test contradicts the law; and if the bounds take it for granted, where the test cannot check it."""
    said = []
    for population in populations:
        estimate, stresses = population.textbook.estimate, population.stresses
        if estimate is None or not stresses.terms:
            continue
        cells = "the cells" if population.name == ALL else f"the cells of {population.name}"
        _, _, highest = estimate.effect(stresses.unit_changes()).bounds(_SURE)
        if any(term.is_arrhenius and high < 0 for term, high in zip(stresses.terms, highest, strict=True)):
            said.append(
                f"The activation energy is negative: {cells} live longer when hotter. Something else, such as lithium "
                "plating, ends the colder lives, and life may peak in between."
            )
        if not population.exact_law or not population.has_levels:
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


def about_extrapolation(populations: Sequence[Population], at: Setting | None) -> list[str]:
    """A sentence for each way in which `at` lies outside the test."""
    if at is None:
        return []
    reasons = {each.name: each.stresses.extrapolation(each.stresses.checked(at)) for each in populations}
    if len(set(reasons.values())) == 1:
        reasons = {ALL: reasons.popitem()[1]}
    setting = setting_text(populations[0].stresses.checked(at))
    scope = "allow for a law of stress that bends, but not for a new way of failing"
    scope = "hold only if the law of stress does" if populations[0].exact_law else scope
    return [
        f"The life{'' if name == ALL else f' of {name}'} at {setting} is an extrapolation: {reason}. "
        f"The bounds {scope}."
        for name, reason in reasons.items()
        if reason
    ]


def about_reach(populations: Sequence[Population], percents: list[float]) -> list[str]:
    """Which B-lives are no answer, since the test came nowhere near them."""
    said = []
    for population in populations:
        if (beyond := population.is_beyond_the_test(percents)).any():
            names = " and ".join(f"B{percent:g}" for percent in np.array(percents)[beyond])
            whose = "" if population.name == ALL else f" of {population.name}"
            said.append(
                f"There is no answer for {names}{whose}: the fit puts it more than {FURTHEST} times beyond every age "
                "seen. A few early failures say nothing of when the other cells wear out."
            )
    return said


def about_verdicts(held_back: pd.DataFrame, confidence: float) -> list[str]:
    """Of the rows of `to_frame` whose verdict needs more than their bounds."""
    if held_back.empty:
        return []
    names = listed(f"B{row.b:g}{'' if row.group == ALL else f' of {row.group}'}" for row in held_back.itertuples())
    doubts = allowed_doubt(confidence, held_back["failed"] / held_back["cells"])
    needed = " to ".join(dict.fromkeys(f"{100 * (1 - doubt):.4g}%" for doubt in (doubts.max(), doubts.min())))
    return [
        f"The bounds on {names} lie clear of the target, but each look at a running test is another chance to be "
        f"misled. A verdict now needs a chance of {needed}. If the test's "
        f"length was fixed beforehand, and this is the one look at it, say so with {option('final')}."
    ]


def _misfits(group: Group) -> bool:
    """Whether the median life of these cells alone lies clear of the one that the law of stress gives them."""
    by_law, alone = group.log_life([50]), group.alone.log_life([50])
    if by_law is None or alone is None:
        return False
    _, low, high = np.hstack([each.bounds(_MISFIT_CONFIDENCE).numpy() for each in (by_law, alone)])
    return bool(low.max() > high.min())
