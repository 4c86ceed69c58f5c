"""The page of a population's life, and the plain arrays that its pictures are drawn from."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
import torch

from rulnet.data.reading.account import WARNING
from rulnet.lifetimes.answers import exponentiated
from rulnet.lifetimes.doubts import about_extrapolation
from rulnet.lifetimes.populations import ALL, Group, Population
from rulnet.lifetimes.questions import LifeQuestions, checked_percents
from rulnet.lifetimes.result import Lifetime, without_warnings
from rulnet.lifetimes.stresses import Setting, setting_text
from rulnet.report.life_figures import (
    DRAWN_PERCENTS,
    MOST_IN_PANEL,
    GroupLives,
    StressLine,
    probability_figure,
    ranking_figure,
    stress_figure,
    survival_figure,
)
from rulnet.report.life_page import (
    b_life_table,
    cell_blocks,
    closing_blocks,
    life_table,
    model_sentence,
    opening_blocks,
)
from rulnet.report.page import Block, Heading, Picture, Text, write_page
from rulnet.report.style import png
from rulnet.report.titles import counted_cells, end_of_life, files_read
from rulnet.storage.writing import PathLike

_MOST_DRAWN, _MOST_RANKED = 18, 100  # groups
_STRESS_POINTS = 15


def write_lifetime_report(
    found: Lifetime,
    path: PathLike,
    b: float | Iterable[float],
    confidence: float,
    at: Setting | None,
    target: float | None,
    within: float,
) -> None:
    percents, labels, cells = checked_percents(b), found._labels, found._lives.cells
    has_stress = bool(found._populations[0].stresses.names)
    asked, lives = found._questions(confidence, at, target), found._lives.table
    with without_warnings():  # the page gives them
        table = found.to_frame(percents, confidence, at, target)
        of_reading = [note.removeprefix(WARNING) for note in (cells.notes if cells else ()) if note.startswith(WARNING)]
        doubts = [
            *about_extrapolation(found._populations, at),
            *found._doubts_of(table, confidence, target),
            *found.warnings,
            *of_reading,
        ]
        blocks = opening_blocks(found.answer(percents, confidence, at, target), lives, labels, len(doubts))
        ranking = found.ranking(percents[0], confidence, at)
        blocks += _ranking_picture(found, table[table["b"] == percents[0]], ranking, asked)
        blocks.append(b_life_table(table, asked, labels, found._final or bool(lives["failed"].all())))
        if len(ranking) > 1:
            caption = f"By the B{percents[0]:g} life. The chances are among the groups that have an answer."
            blocks += [Heading("Ranking"), life_table(ranking, caption)]
        if ranking["life"].count() > 1 and len(ranking) <= MOST_IN_PANEL:
            caption = "A ratio whose bounds hold 1 does not show that either group lives longer."
            blocks += [Heading("Groups compared"), life_table(found.compare(confidence, at).dropna(), caption)]
        blocks += cell_blocks(lives, found.channels(within, confidence) if found.method == "forecast" else None, within)
        blocks += _group_pictures(found, at, asked)
        if has_stress:
            blocks += [Heading("Life against stress"), *_stress_pictures(found, percents[0], at, asked)]
            if len(factors := found.acceleration(at, confidence)):
                blocks.append(life_table(factors, "How many times faster the cells age in the test than in use."))
    if len(parameters := found.parameters(confidence)):
        blocks += [Heading("Parameters"), life_table(parameters, "")]
    blocks += closing_blocks(found.method, has_stress, found._populations[0].exact_law, doubts)
    rule = "" if cells is None else end_of_life(cells.options, labels)
    title = f"Lifetime from {counted_cells(lives['count'].sum(), labels)}"
    sources = [] if cells is None else [model_sentence(found._model), files_read(cells.files)]
    write_page(path, title, f"Estimated by the method {found.method}. {rule}", blocks, sources)


def _ranking_picture(found: Lifetime, rows: pd.DataFrame, ranking: pd.DataFrame, asked: LifeQuestions) -> list[Block]:
    rows = rows.iloc[pd.Index(rows["group"]).get_indexer(ranking["group"])[:_MOST_RANKED]]
    if rows["low"].isna().all():
        return []
    caption = f"Each group's life with its {100 * asked.confidence:g}% bounds, the best first."
    if len(ranking) > len(rows):
        caption += f" These are the first {len(rows)} of {len(ranking)}."
    named = rows.assign(group=rows["group"].map(found._spelt_out))
    return [Picture(png(ranking_figure(named, asked.target, found._labels)), caption)]


def _group_pictures(found: Lifetime, at: Setting | None, asked: LifeQuestions) -> list[Block]:
    every = found._groups(None)
    lives, observed = found.lives(), found.kaplan_meier()

    def drawn(group: Group, name: str, tested: bool = True) -> GroupLives:
        law = exponentiated(group.log_life(DRAWN_PERCENTS), asked.confidence, len(DRAWN_PERCENTS))
        law[:, group.population.is_beyond_the_test(DRAWN_PERCENTS)] = np.nan
        if not tested:
            return GroupLives(name, law)
        return GroupLives(name, law, lives.iloc[group.members], observed[observed["group"] == group.name])

    groups = [drawn(group, found._spelt_out(group.name)) for group in every[:_MOST_DRAWN]]
    untested = []
    for group in [] if at is None else found._groups(at)[:_MOST_DRAWN]:
        setting = setting_text(group.setting) if len(group.setting) == 1 else "the setting asked for"
        untested.append(drawn(group, setting if group.name == ALL else f"{group.name}, {setting}", tested=False))

    lognormal = found.method == "lognormal" or (found.method == "forecast" and bool(every[0].setting))
    bounds = f"{100 * asked.confidence:g}% bounds"
    straight = "lognormal" if lognormal else "Weibull"
    paper = f"Each estimate with its {bounds}, on axes that make a {straight} law straight."
    steps = f"The solid steps are what was observed. The dashed line is the estimate, with its {bounds}."
    typical = ""
    if every[0].setting and not all(group.population.has_levels for group in every):
        typical = " The estimate is for the typical setting, while the cells each have their own, and so scatter more."
    if (found._lives.table["entry"] > 0).any():
        steps += " Cells entered late, and the steps know nothing of failures before the first did."
    blocks: list[Block] = [
        Heading("Probability plot"),
        Picture(png(probability_figure([*untested, *groups], lognormal, asked.target, found._labels)), paper + typical),
        Heading("Survival"),
        Picture(png(survival_figure(groups, found._labels)), steps + typical),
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

    half = torch.full((len(tested),), 0.5, dtype=torch.float64)
    there, here = (
        estimate.quantile(design, half).estimate for design in (design_along(tested), stresses.design(stresses.tested))
    )
    moved = (there - here).exp().numpy()
    cells = lives.iloc[population.members]
    cells = cells.assign(stress=tested, **{column: cells[column] * moved for column in cells.filter(like="life")})
    return StressLine("" if population.name == ALL else population.name, values, median, b_life[0], cells)
