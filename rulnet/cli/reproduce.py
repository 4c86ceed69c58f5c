"""`rulnet reproduce`."""

import importlib
import textwrap
from pathlib import Path

import pandas as pd

from rulnet.cli.arguments import parser
from rulnet.cli.terminal import print_table, say
from rulnet.errors import unknown
from rulnet.papers.record import Entry, Record
from rulnet.training.folder import claimed
from rulnet.training.monitoring import logging_every_fit

PAPERS = {
    "tang2014": "Tang et al. 2014: a Wiener process with measurement error",
    "liu2010": "Liu et al. 2010: an adaptive recurrent neural network",
    "xu2019": "Xu et al. 2019: the relaxation effect",
    "zhang2017": "Zhang et al. 2017: phases with random jumps",
    "hu2015": "Hu et al. 2015: a particle filter with kernel smoothing",
}


def main(argv: list[str]) -> None:
    listed = "\n".join(f"  {name:<11}{title}" for name, title in PAPERS.items())
    description = f"Repeat a paper's experiment, and put the results beside the printed ones.\n\n{listed}"
    command = parser("reproduce", description, "rulnet reproduce tang2014\nrulnet reproduce hu2015 --quick --out hu")
    command.add_argument("paper", metavar="PAPER")
    command.add_argument("--out", metavar="FOLDER", help="default: reproductions/PAPER")
    command.add_argument("--seed", type=int, default=0, metavar="N", help="of the simulations (default: 0)")
    command.add_argument("--quick", action="store_true", help="small samples: a check that it runs, not a result")
    given = command.parse_args(argv)
    if given.paper not in PAPERS:
        raise unknown("paper", given.paper, PAPERS)

    from rulnet.training import board  # `--help` need not wait for TensorBoard

    folder = Path(given.out or f"reproductions/{given.paper}").expanduser()
    with claimed(folder), board.opened(folder / "logs") as writer, logging_every_fit(folder / "logs"):
        record = Record(folder, given.seed, given.quick, _show, writer=writer)
        if given.quick:
            record.say("A quick run on small samples: its numbers are not those of the paper's experiment.")
        importlib.import_module(f"rulnet.papers.{given.paper}").run(record)

    from rulnet.report.reproduction import write_reproduction

    write_reproduction(record.folder / "report.html", PAPERS[given.paper], record.entries)
    say(f"\nSaved {record.folder / 'report.html'}")


def _show(entry: Entry) -> None:
    if entry.kind == "section":
        say(f"\n{entry.text}\n{'-' * len(entry.text)}")
        return
    if entry.text:
        say(textwrap.fill(entry.text, 100, break_long_words=False, break_on_hyphens=False))
    if isinstance(entry.content, pd.DataFrame):
        print_table(entry.content)
    elif entry.content:
        say(f"  {entry.content}")
