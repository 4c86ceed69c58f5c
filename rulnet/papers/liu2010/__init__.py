"""Liu et al. 2010: seven predictors on simulated and real cells, ablations, RLM against Adam, and impedance."""

from rulnet.papers.liu2010 import ablation, comparison, impedance, optimizers, trials
from rulnet.papers.record import Record


def run(record: Record) -> None:
    record.section("The predictors on simulated cells")
    record.say(
        "The paper's Gen 2 cells are not public, so these are simulated: R_E + R_CT is checked every four weeks, and "
        "life ends at 1.6 times a new cell's value. Each fleet has eight training cells at 25 and 45 C and six test "
        "cells at 45 C. Forecasts start every four weeks from week 20 to week 64. The truth is the week in which "
        "the noise-free curve crosses. The paper prints no table, only plots of one cell and claims."
    )
    simulated = trials.simulated(record.seed, fleets=1 if record.quick else 6)
    comparison.run(record, "simulated", simulated)

    record.section("Feedback and adaptation, on the first simulated fleet")
    ablation.run(record, simulated[0])

    record.section("RLM against gradient descent, on the first simulated fleet")
    optimizers.run(record, simulated[0])

    record.section("The predictors on the NASA cells")
    if (cells := record.data("nasa")) is None:
        return
    record.say(
        "Real capacities (Saha and Goebel 2007), to 1.4 Ah. Each of B0005, B0006 and B0018 is held out in turn; "
        "B0007 never fails and only trains. Forecasts start every ten cycles from cycle 30."
    )
    held_out = trials.leave_one_out(cells)[: 1 if record.quick else None]
    from_capacity = comparison.run(record, "nasa", held_out)

    record.section("The impedance route on the NASA cells")
    impedance.run(record, held_out, from_capacity["arnn"])
