"""Tang, Yu, Wang, Guo and Si 2014, Energies 7: the Wiener process with measurement error."""

from rulnet.papers.record import Record
from rulnet.papers.tang2014 import case_study, examples


def run(record: Record) -> None:
    examples.remark_2(record)
    examples.figure_2(record)
    examples.table_1(record)
    examples.figure_4(record)
    case_study.run(record)
