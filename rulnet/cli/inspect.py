"""`rulnet inspect`: what was understood from the files."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from rulnet.cli.arguments import add_data_options, add_query, data_options, parser
from rulnet.cli.terminal import plain, print_table, say
from rulnet.data.cells import Cells
from rulnet.data.inputs.kinds import KEY_COLUMNS, STANDARD_COLUMNS
from rulnet.data.loading import read
from rulnet.data.named_columns import find_column
from rulnet.data.reading.account import MOST_WARNINGS, WARNING, counted, listed
from rulnet.data.reading.assemble import checkups
from rulnet.data.tensors import check_threshold, fleet_chunks
from rulnet.errors import RulnetError
from rulnet.storage import table_kinds
from rulnet.storage.tables import write_table
from rulnet.storage.writing import check_outputs

_EXAMPLES = """
rulnet inspect cells.csv --threshold 1.4
rulnet inspect CS2_35/ --out clean.csv --curves curves.parquet
rulnet inspect checks.xlsx --cycle-column week --health-column resistance --direction rising
"""
_SHOWN = 40


def main(argv: list[str]) -> None:
    command = parser("inspect", "Show what was understood from the files, and what was left out.", _EXAMPLES)
    command.add_argument("files", nargs="+", metavar="FILE", help="files, folders, globs, or a data set such as demo")
    add_query(command)
    command.add_argument("--out", metavar="FILE", help="write the clean table as CSV")
    command.add_argument("--curves", metavar="FILE", help="write the discharge curves as CSV, or as .parquet")
    command.add_argument("--all", action="store_true", help=f"list every row, not the first {_SHOWN} of each kind")
    add_data_options(command.add_argument_group("reading the data"))
    arguments = command.parse_intermixed_args(argv)
    options = data_options(arguments)
    if arguments.curves and Path(arguments.curves).suffix.lower() in (".xlsx", ".xls", ".json"):
        raise RulnetError(f"--curves cannot write {arguments.curves}. End the name with .csv or .parquet.")
    if arguments.out and Path(arguments.out).suffix.lower() in (".xlsx", ".xls", ".parquet", ".json"):
        raise RulnetError(f"--out writes CSV, which {arguments.out} would not suggest. End the name with .csv.")

    most = None if arguments.all else _SHOWN
    cells = read(arguments.files, **options)
    if arguments.curves and not cells.voltage_curves:
        raise RulnetError("--curves found no discharge curves to write. They come from a time series with a voltage.")
    if cells.options.threshold is not None:
        check_threshold(cells, cells.options)
    cells = _with_suggestion(cells)
    summary, rests, outliers = _survey(cells)
    # Before anything is printed, since a reader such as `head` ends the command when it has seen enough.
    _write(cells, arguments.out, arguments.curves)

    notes = [note for note in cells.notes if not note.startswith(WARNING)]
    for note in notes[:most]:
        say(plain(note))
    _more(len(notes), most)
    for note in [note for note in cells.notes if note.startswith(WARNING)][MOST_WARNINGS:]:
        say(plain(note))  # the first ones have gone to standard error
    found = f"{counted(len(cells), 'cell')}, {counted(len(cells.table), 'reading')} of {cells.health}"
    _section(f"{found}{' (simulated)' if cells.simulated else ''}", summary, most)
    if cells.options.threshold is None:
        say("Give --threshold to see where each life ends.")
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in cells.dropped["reason"].value_counts().items())
    _section(f"Dropped: {reasons or 'nothing'}", cells.dropped, most)
    if {"start_time", "rest_hours"}.isdisjoint(cells.table):
        say("\nRests: unknown, since there are no times")
    else:
        _section(f"Rests, before these cycles: {len(rests) or 'none'}", rests, most)
    _section(f"Outliers, which models read as the running median: {len(outliers) or 'none'}", outliers, most)
    say("\nInputs on offer")
    for line in _inputs(cells, most):
        say(plain(line))
    for path in filter(None, (arguments.out, arguments.curves)):
        say(f"\nWrote {path}")


def _write(cells: Cells, out: str | None, curves: str | None) -> None:
    tables = [(out, cells.table)] if out else []
    if curves and cells.voltage_curves:
        tables.append((curves, cells.voltage_curves.to_frame()))
    check_outputs([(path, table_kinds.readings_within(table)) for path, table in tables], cells.files)
    for path, table in tables:
        write_table(table, path, table_kinds.readings_within(table))


def _inputs(cells: Cells, most: int | None) -> list[str]:
    """What a model could read besides the health: what is in use, and how to name the rest."""
    options, (signals, covariates) = cells.options, _candidates(cells)
    used = cells.derived if options.signals is None else options.signals
    taken = [*used, *(options.covariates or ())]
    absent = [name for name in taken if not find_column(name, [*cells.table.columns, *cells.cell_table.columns])]
    groups = {
        "Signals used by default" if options.signals is None else "Signals named": used,
        "Signals that --signals can name": [name for name in signals if not find_column(name, taken)],
        "Covariates named": options.covariates or (),
        "Covariates that --covariates can name": [name for name in covariates if not find_column(name, taken)],
        "Named, but not found": absent,
    }
    lines = [f"{title}: {listed(names, most or len(names))}" for title, names in groups.items() if names]
    if curves := cells.voltage_curves:
        use = "not used" if options.voltage_curves is False else "used by default"
        lines.append(f"Voltage curves, {use}: {len(curves):,} of {counted(len(curves.names), 'cell')}")
    else:
        lines.append("Voltage curves: none; a time series has them, or --voltage-curves names a table")
    return lines


def _candidates(cells: Cells) -> tuple[list[str], list[str]]:
    """The numeric columns that change within a cell, and the columns that differ only between cells."""
    table, signals, covariates = cells.table, [], []
    spoken_for = {*KEY_COLUMNS, "file_cycle", cells.health, *STANDARD_COLUMNS} - {"temperature_c", "condition"}
    for label in (label for label in table.columns if label not in spoken_for and table[label].dtype.kind != "M"):
        distinct = table[label].groupby(table["cell"], observed=True).nunique()
        if distinct.max() > 1 and table[label].dtype.kind in "fiub":
            signals.append(label)
        elif distinct.max() == 1 and table[label].nunique() > 1:
            covariates.append(label)
    return signals, list(dict.fromkeys([*covariates, *cells.cell_table.columns]))


def _section(title: str, table: pd.DataFrame, most: int | None) -> None:
    say("\n" + plain(title))
    if len(table):
        print_table(table[:most])
        _more(len(table), most)


def _more(count: int, most: int | None) -> None:
    if most is not None and count > most:
        say(f"... and {count - most:,} more; --all lists them")


def _with_suggestion(cells: Cells) -> Cells:
    if "checkup" in cells.table or (found := checkups.from_currents(cells.table)) is None:
        return cells
    marked, label = found
    note = (
        f"Suggested check-ups: {counted(int(marked.sum()), 'reading')} whose '{label}' is slower than usual or opens "
        "the test. --out writes them as a checkup column, and --eol-on checkup ends lives on them alone."
    )
    return replace(cells, table=cells.table.assign(checkup=marked), notes=(*cells.notes, note))


def _survey(cells: Cells) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """One row for each cell, for each rest and for each outlier."""
    table, sign, counts = cells.table, cells.options.sign, cells.counts
    starts = pd.Series(counts.cumsum() - counts, cells.names)
    rest, repaired = np.zeros(len(table)), np.full(len(table), np.nan)
    ends = pd.DataFrame(np.nan, starts.index, ["threshold", "life"])
    for fleet in fleet_chunks(cells, cells.options, most_cells=4096):
        mask = fleet.mask.numpy()
        rows = (starts[list(fleet.names)].to_numpy()[:, None] + np.arange(mask.shape[1]))[mask]
        rest[rows] = fleet.rest_hours.numpy()[mask]
        repaired[rows] = sign * fleet.health.where(fleet.health != fleet.measured, np.nan).numpy()[mask]
        ends.loc[list(fleet.names)] = np.column_stack([sign * fleet.threshold.numpy(), fleet.life.numpy()])
    rests = table.loc[rest > 0, ["cell", "cycle"]].assign(hours=rest[rest > 0])
    odd = np.isfinite(repaired)
    outliers = table.loc[odd, ["cell", "cycle", cells.health]].assign(read_as=repaired[odd])

    def per_cell(rows: pd.DataFrame) -> np.ndarray:
        return rows["cell"].value_counts().reindex(cells.names, fill_value=0).to_numpy()

    by_cell = table.groupby("cell", observed=False)
    summary = pd.DataFrame({"cell": cells.names, "readings": counts})
    for name, column in (("cycle", "cycle"), ("value", cells.health)):
        summary[f"first_{name}"], summary[f"last_{name}"] = by_cell[column].agg(["first", "last"]).to_numpy(float).T
    summary["dropped"], summary["rests"], summary["outliers"] = map(per_cell, (cells.dropped, rests, outliers))
    if "checkup" in table:
        summary["checkups"] = per_cell(table[table["checkup"]])
    if cells.options.threshold is not None:
        summary["threshold"] = ends["threshold"].to_numpy()
        lives = ends["life"].map(lambda life: "not yet" if np.isnan(life) else f"{life:.10g}").to_numpy()
        summary["eol_cycle"] = np.where(counts > 0, lives, "")
    return summary, rests, outliers
