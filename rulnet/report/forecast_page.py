"""The page of `rulnet predict --report`: which cells to replace, and when."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from rulnet.data.reading.account import counted
from rulnet.report.changes import changes_headline
from rulnet.report.content import Labels, Trace, life_text, number, percent
from rulnet.report.explorer import explorer
from rulnet.report.page import Block, Column, Facts, Heading, Table, Text

_LIVES = {"rul_q50": "Life left, median", "rul_q05": "At least (5%)", "rul_q95": "At most (95%)"}
_DETAILS = {
    "date_q50": "Median end date",
    "cycle": "Last reading",
    "eol_cycle": "Ended at",
    "condition": "Condition",
}
_TRUST = "How far to trust this"
_ALL_CHANGES = "All changes"
_LEADING_CHANGES = 3  # more would push the cells most at risk off the first screen
_UNLISTED = ("status", "threshold", "date_q05", "date_q95", "similar_cells", "health")
#: The words by which a search finds each status.
_STATUSES = {"ok": "ok, in service", "failed": "already failed"}
_FLEET_CAPTION = (
    "Each cell's smoothed readings and median forecast, and each cell's life so far with its expected end, the "
    "earliest first."
)

#: For each column of a table, its title and how a value is worded.
_Shown = dict[str, tuple[str, Callable[[float], str]]]


@dataclass(frozen=True)
class Questions:
    """What the user asked beside the remaining life."""

    horizon: float | None = None
    by_cycle: float | None = None
    risk: float | None = None
    health_at: float | None = None

    def ages(self, table: pd.DataFrame) -> list[pd.Series]:
        """The ages of which a forecast's `table` gives the chance of failure, for each of its rows. The first leads."""
        ages = []
        if self.by_cycle is not None:
            ages.append(pd.Series(self.by_cycle, table.index))
        if self.horizon is not None:
            ages.append(table["cycle"] + self.horizon)
        if self.risk is not None:
            ages.append(table["replace_by"])
        return ages


def by_risk(table: pd.DataFrame) -> pd.DataFrame:
    """Each cell's latest row of a forecast table: the living first, most at risk on top, and then the failed."""
    latest = table.drop_duplicates("cell", keep="last")
    chances = [name for name in ("p_fail", "p_fail_by") if name in latest][:1]
    # Among cells that will all but surely fail, the soonest leads, whatever the far tails say.
    risks = {name: -latest[name].clip(upper=0.99).round(3) for name in chances}
    keys = latest[[*chances, "rul_q05", "rul_q50"]].assign(**risks)
    keys = keys.where(latest["status"] == "ok", axis=0)
    keys.insert(0, "status", latest["status"].map({"ok": 0, "failed": 1}))
    return latest.loc[keys.sort_values(list(keys), kind="stable").index]


def forecast_blocks(
    rows: pd.DataFrame,
    summary: pd.DataFrame,
    traces: Mapping[str, Trace],
    labels: Labels,
    asked: Questions,
    headline: str,
    trust: Sequence[Text],
    changes: pd.DataFrame | None = None,
    packs: pd.DataFrame | None = None,
) -> list[Block]:
    """`rows` come from `by_risk`, and the other tables from `Forecast`. `headline` is `trust` in a sentence."""
    lead, all_changes = ([], []) if changes is None else _changes(changes)
    blocks: list[Block] = [*lead, Facts(_facts(rows, summary.iloc[0], labels, asked))]
    doubts = sum(text.warning for text in trust)
    pointer = f"Before acting, read {counted(doubts, 'warning')} under" if doubts else "More under"
    blocks.append(Text(f"{headline} {pointer}", bool(doubts), _TRUST))
    guide = (
        f"Life left is in {labels.unit} from each cell's last reading. There is a 90% chance that it lies between "
        "“at least” and “at most”."
    )
    if "date_q50" in rows:
        guide += " Dates assume that each cell goes on at its recent pace."
    if labels.dated:
        guide += " Days count from each cell's first reading."
    if packs is not None:
        blocks += [Heading("Packs, most at risk first"), _packs(packs, rows, labels, asked)]
    statuses = [_STATUSES.get(status, "without a forecast") for status in rows["status"]]
    columns, caption = _columns(rows, labels, asked), _FLEET_CAPTION if len(traces) > 1 else ""
    blocks.append(
        explorer(
            "Cells", "most at risk first", columns, traces, labels, guide, statuses=statuses, fleet_caption=caption
        )
    )
    if len(summary) > 1:
        titles = {"condition": "Condition", "cells": "Cells", "ok": "In service", "failed": "Already failed"}
        titles |= {name: text.capitalize() for name, text in _expectations(labels, asked).items()}
        blocks += [Heading("By condition"), Table.of(summary.round(1).rename(columns=titles))]
    return [*blocks, *all_changes, Heading(_TRUST), *trust]


def _changes(changes: pd.DataFrame) -> tuple[list[Block], list[Block]]:
    """The blocks that lead the page, and those that list every change."""
    said = changes_headline(changes)
    if changes.empty:
        return [Text(said)], []

    def columns(rows: pd.DataFrame) -> list[Column]:
        return [Column(name.capitalize(), list(rows[name]), names_cells=name == "cell") for name in rows.columns]

    preview = Table(columns(changes[:_LEADING_CHANGES]), is_preview=True)
    return [Text(f"{said} See", True, _ALL_CHANGES), preview], [Heading(_ALL_CHANGES), Table(columns(changes))]


def _packs(packs: pd.DataFrame, rows: pd.DataFrame, labels: Labels, asked: Questions) -> Table:
    packs = by_risk(packs.assign(cell=packs["pack"]))
    life = partial(life_text, age=rows["cycle"].astype(float).max())
    shown: _Shown = {"pack": ("Pack", number), "status": ("Status", number)}
    if asked.horizon is not None:
        shown["p_fail"] = (f"A cell fails {_within(labels, asked)['']}", percent)
    shown |= {name: (title, life) for name, title in _LIVES.items()}
    shown |= {"weakest_cell": ("Likely first", number), "p_weakest": ("Chance that it is", percent)}
    shown |= {"cells": ("Cells", number), "note": ("Note", number)}
    in_service = packs["status"] == "ok"
    packs = packs.assign(**{name: packs[name].where(in_service) for name in packs.filter(regex="^(rul_q|p_)")})
    columns = [
        replace(Column.of(title, packs[name], show), names_cells=name == "weakest_cell")
        for name, (title, show) in shown.items()
    ]
    return Table([column for column in columns if any(column.text)], "A pack's life ends with that of its first cell.")


def _within(labels: Labels, asked: Questions) -> dict[str, str]:
    """The spans asked about, by the ending of their columns' names."""
    spans = {}
    if asked.horizon is not None:
        spans[""] = f"within {labels.counted(number(asked.horizon))}"
    if asked.by_cycle is not None:
        spans["_by"] = f"by {labels.age.lower()} {number(asked.by_cycle)}"
    return spans


def _expectations(labels: Labels, asked: Questions) -> dict[str, str]:
    return {
        f"expected_failures{end}": f"failures expected {span}" + (", past ones included" if end else "")
        for end, span in _within(labels, asked).items()
    }


def _facts(rows: pd.DataFrame, fleet: pd.Series, labels: Labels, asked: Questions) -> list[tuple[str, str]]:
    facts = [(f"{fleet['ok']:,}", "in service"), (f"{fleet['failed']:,}", "already failed")]
    if blank := fleet["cells"] - fleet["ok"] - fleet["failed"]:
        facts.append((f"{blank:,}", "without a forecast"))
    facts += [(number(round(fleet[name], 1)), text) for name, text in _expectations(labels, asked).items()]
    living = rows[rows["status"] == "ok"]
    if len(living) and np.isfinite(living["rul_q50"].min()):
        first = living.loc[living["rul_q50"].idxmin()]
        left = labels.counted(life_text(first["rul_q50"], first["cycle"]))
        facts.append((left, f"is the shortest median life left, for {first['cell']}"))
    return facts


def _columns(rows: pd.DataFrame, labels: Labels, asked: Questions) -> list[Column]:
    """The answers come first, so that a phone shows them without scrolling."""
    life = partial(life_text, age=rows["cycle"].astype(float).max())
    shown: _Shown = {"cell": ("Cell", number)}
    shown |= {f"p_fail{end}": (f"Fails {span}", percent) for end, span in _within(labels, asked).items()}
    if asked.risk is not None:
        shown["replace_by"] = (f"Replace by {labels.age.lower()} ({100 * asked.risk:g}% risk)", _deadline)
        shown["replace_by_date"] = ("Replace by date", number)
    if asked.health_at is not None:
        at = f"at {labels.age.lower()} {number(asked.health_at)}"
        shown["health_at_q50"] = (f"{labels.health} {at}, median", number)
        shown |= {"health_at_q05": (f"Low (5%) {at}", number), "health_at_q95": (f"High (95%) {at}", number)}
    shown |= {name: (title, life) for name, title in _LIVES.items()}
    shown["eol_change"] = ("End moved by", partial(_change, life=life))
    shown |= {name: (title, number) for name, title in _DETAILS.items()}
    shown["soh"] = ("State of health", _share)
    shown["fade_per_100"] = (f"Fade in 100 {labels.unit} ({labels.health_unit})", _fade)
    shown["knee_cycle"] = ("Knee at", number)
    shown["note"] = ("Note", number)
    others = (name for name in rows.columns if name not in (*shown, *_UNLISTED))
    shown |= {name: (name.replace("_", " ").capitalize(), number) for name in others}

    # A cell that is not in service shows its status once, in place of a row of zeros, and has nothing to be sorted by.
    answers = [name for name in shown if name in rows and name.startswith(("p_fail", "replace_by", "rul_q"))]
    values = rows.assign(**{name: rows[name].where(rows["status"] == "ok") for name in answers})
    columns = {name: Column.of(title, values[name], show) for name, (title, show) in shown.items() if name in rows}
    for row, status in enumerate(rows["status"]):
        if status != "ok":
            columns[answers[0]].text[row] = status.replace("_", " ")
        if status == "failed" and asked.by_cycle is not None:
            columns["p_fail_by"].text[row] = "failed" if rows["p_fail_by"].iloc[row] else "failed later"
    return [column for column in columns.values() if any(column.text)]


def _change(moved: float, life: Callable[[float], str]) -> str:
    if not np.isfinite(moved):
        return "" if np.isnan(moved) else "to never" if moved > 0 else "from never"
    size = life(abs(moved))
    return "0" if size in ("0", "<1") else f"{'+' if moved > 0 else '−'}{size}"


def _share(share: float) -> str:
    return f"{share:.1%}" if np.isfinite(share) else ""


def _fade(fade: float) -> str:
    return number(float(f"{fade:.2g}") + 0)  # without a sign on zero


def _deadline(cycle: float) -> str:
    return "never" if cycle == np.inf else number(cycle)
