"""The page of a population's life, and the plain arrays that its pictures are drawn from."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
import torch

from rulnet.lifetimes.populations import ALL, Group, Population
from rulnet.lifetimes.result import Lifetime, checked_percents, exponentiated, without_warnings
from rulnet.lifetimes.stresses import Setting, setting_text
from rulnet.report.life_figures import (
    DRAWN_PERCENTS,
    MOST_IN_PANEL,
    GroupLives,
    StressLine,
    probability_figure,
    stress_figure,
    survival_figure,
)
from rulnet.report.life_page import LifeQuestions, closing_blocks, life_table, opening_blocks
from rulnet.report.page import Block, Heading, Picture, Text, write_page
from rulnet.report.style import png
from rulnet.report.titles import counted_cells, end_of_life, files_read
from rulnet.storage.writing import PathLike

_MOST_DRAWN = 18  # groups
_STRESS_POINTS = 15


def write_lifetime_report(
    found: Lifetime,
    path: PathLike,
    b: float | Iterable[float],
    confidence: float,
    at: Setting | None,
    target: float | None,
) -> None:
    percents, labels, cells = checked_percents(b), found._labels, found._lives.cells
    has_stress = bool(found._populations[0].stresses.names)
    doubts = [*found._extrapolations(at), *found.warnings]
    asked = found._questions(confidence, at, target)
    with without_warnings():  # the page gives them
        table = found.to_frame(percents, confidence, at, target)
        blocks = opening_blocks(
            found.answer(percents, confidence, at, target), table, found.lives(), asked, labels, len(doubts)
        )
        if table.dropna()["group"].nunique() > 1 and table["group"].nunique() <= MOST_IN_PANEL:
            caption = "A ratio whose bounds hold 1 does not show that either group lives longer."
            blocks += [Heading("Groups compared"), life_table(found.compare(confidence, at).dropna(), caption)]
        blocks += _group_pictures(found, at, asked)
        if has_stress:
            blocks += [Heading("Life against stress"), *_stress_pictures(found, percents[0], at, asked)]
            if len(factors := found.acceleration(at, confidence)):
                blocks.append(life_table(factors, "How many times faster the cells age in the test than in use."))
    if len(parameters := found.parameters(confidence)):
        blocks += [Heading("Parameters"), life_table(parameters, "")]
    blocks += closing_blocks(found.method, has_stress, doubts)
    rule = "" if cells is None else end_of_life(cells.options, labels)
    title = f"Lifetime from {counted_cells(len(found._lives.table), labels)}"
    sources = [] if cells is None else [files_read(cells.files)]
    write_page(path, title, f"Estimated by the method {found.method}. {rule}", blocks, sources)


def _group_pictures(found: Lifetime, at: Setting | None, asked: LifeQuestions) -> list[Block]:
    every = found._groups(None)
    lives, observed = found.lives(), found.kaplan_meier()

    def drawn(group: Group, name: str, tested: bool = True) -> GroupLives:
        law = exponentiated(group.log_life(DRAWN_PERCENTS), asked.confidence, len(DRAWN_PERCENTS))
        if not tested:
            return GroupLives(name, law)
        return GroupLives(name, law, lives.iloc[group.members], observed[observed["group"] == group.name])

    groups = {group: drawn(group, found._spelt_out(group.name)) for group in every[:_MOST_DRAWN]}
    families: dict[str, list[GroupLives]] = {}
    for group, own in groups.items():
        families.setdefault(group.population.name if group.setting else ALL, []).append(own)
    for group in [] if at is None else found._groups(at):
        if group.name in families:
            setting = setting_text(group.setting) if len(group.setting) == 1 else "the setting"
            families[group.name].append(drawn(group, f"{setting} asked for", tested=False))
    panels = [
        ("" if name == ALL else found._spelt_out(name), family[start : start + MOST_IN_PANEL])
        for name, family in families.items()
        for start in range(0, len(family), MOST_IN_PANEL)
    ]

    lognormal = found.method == "lognormal" or (found.method == "forecast" and bool(every[0].setting))
    bounds = f"{100 * asked.confidence:g}% bounds"
    straight = "lognormal" if lognormal else "Weibull"
    paper = f"Each estimate with its {bounds}, on axes that make a {straight} law straight."
    steps = f"The solid steps are what was observed. The dashed line is the estimate, with its {bounds}."
    typical = ""
    if every[0].setting and not all(group.population.has_levels for group in every):
        typical = " The estimate is for the typical setting, while the cells each have their own, and so scatter more."
    blocks: list[Block] = [
        Heading("Probability plot"),
        Picture(png(probability_figure(panels, lognormal, asked.target, found._labels)), paper + typical),
        Heading("Survival"),
        Picture(png(survival_figure(list(groups.values()), found._labels)), steps + typical),
    ]
    if len(every) > _MOST_DRAWN:
        blocks.append(Text(f"The pictures show the first {_MOST_DRAWN} of {len(every)} groups."))
    return blocks


def _stress_pictures(found: Lifetime, percent: float, at: Setting | None, asked: LifeQuestions) -> list[Block]:
    populations = [each for each in found._populations if each.estimate is not None][:MOST_IN_PANEL]
    stresses, lives = populations[0].stresses, found.lives()
    setting = stresses.typical() if at is None else stresses.checked(at)
    pictures: list[Block] = []
    for name in (term.stress for term in stresses.terms if term.level is None):
        lines = [_stress_line(each, name, at, lives, [50, percent], asked.confidence) for each in populations]
        caption = f"Life against {name}, with {100 * asked.confidence:g}% bounds on the median."
        if len(stresses.names) > 1:
            others = "asked for" if at else "typical of the test"
            caption += f" The other stresses are those {others}, and the law has moved each cell's life to them."
        figure = stress_figure(name, lines, percent, setting[name] if at else None, asked.target, found._labels)
        pictures.append(Picture(png(figure), caption))
    return pictures


def _stress_line(
    population: Population,
    name: str,
    at: Setting | None,
    lives: pd.DataFrame,
    percents: Sequence[float],
    confidence: float,
) -> StressLine:
    estimate, stresses = population.estimate, population.stresses
    assert estimate is not None
    setting = stresses.typical() if at is None else stresses.checked(at)
    tested = stresses.tested[name].to_numpy()
    values = np.linspace(min(tested.min(), setting[name]), max(tested.max(), setting[name]), _STRESS_POINTS)

    def design_along(along: np.ndarray) -> torch.Tensor:
        return stresses.design(pd.DataFrame({**setting, name: along}))

    shares = (torch.full((len(values),), percent / 100, dtype=torch.float64) for percent in percents)
    median, b_life = (exponentiated(estimate.quantile(design_along(values), share), confidence, 0) for share in shares)

    slopes = estimate.effect(torch.eye(1 + len(stresses.terms), dtype=torch.float64)[1:]).bounds(confidence)[0]
    moved = ((design_along(tested) - stresses.design(stresses.tested))[:, 1:] @ slopes).exp().numpy()
    cells = lives.iloc[population.members]
    cells = cells.assign(stress=tested, **{column: cells[column] * moved for column in cells.filter(like="life")})
    return StressLine("" if population.name == ALL else population.name, values, median, b_life[0], cells)
