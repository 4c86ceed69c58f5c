"""Hu et al. 2015: a particle filter with kernel smoothing, on simulated cells."""

from rulnet.papers.hu2015 import comparison, one_cell
from rulnet.papers.record import Record


def run(record: Record) -> None:
    record.say(
        "All cells here are simulated, as in the paper, and no model is trained: each filter starts from typed "
        "ranges. The paper gives its results as figures, so its statements stand beside our numbers."
    )
    one_cell.run(record)
    comparison.run(record)
