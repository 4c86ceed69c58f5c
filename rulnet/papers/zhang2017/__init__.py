"""Zhang et al. 2017, Energies 10, 1687: Wiener phases with random jumps, simulated and on CALCE's CS2-34."""

from rulnet.papers.record import Record
from rulnet.papers.zhang2017 import cs2_34, simulated


def run(record: Record) -> None:
    simulated.lifetimes(record)
    simulated.estimation(record)
    cs2_34.run(record)
