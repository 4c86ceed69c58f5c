"""One simulated test, written with each kind of counter: as samples, as steps and as cycles."""

import numpy as np
import pandas as pd
import pytest

from tests.reading.cycler import CAPACITIES, read, read_noting


def simulated(seed, logs_ends=True):
    """Charge with a tapering hold, rest, and a discharge in two steps. Each step has a logging interval of its own.

    `out` and `into` are the exact Ah since the test began.
    """
    random, parts, time, out, into = np.random.default_rng(seed), [], 0.0, 0.0, 0.0
    rests, starts_charged = random.random() < 0.7, random.random() < 0.3
    for cycle, ah in enumerate(CAPACITIES, 1):
        charge = [
            ("C", 0.8 * ah, 0.7, 0.7, 3.4, 4.2),
            ("C", 0.21 * ah, 0.7, 0.05, 4.2, 4.2),
            ("R", 0, 0, 0, 4.17, 4.15),
        ]
        discharge = [("D", 0.9 * ah, -2, -2, 4.0, 3.3), ("D", 0.1 * ah, -0.4, -0.4, 3.4, 2.7), ("R", 0, 0, 0, 3.0, 3.2)]
        for step, (state, amount, *amps, first, last) in enumerate(
            discharge + charge if starts_charged else charge + discharge, 1
        ):
            if state == "R" and not rests and logs_ends:
                continue
            seconds = 3600 * amount / abs(np.mean(amps)) if amount else random.uniform(300, 3000)
            interval = min(random.choice([5, 30, 120, 600]), seconds / (1 if logs_ends else 8))
            within = np.arange(random.choice([0.01, interval]), seconds, interval)
            within = np.append(within, seconds) if logs_ends else within
            current = np.interp(within, [0, seconds], amps)
            passed = np.abs(current + amps[0]) / 2 * within / 3600
            columns = {"time": time + within, "cycle": cycle, "step": step, "state": state, "current": current}
            columns["voltage"] = np.interp(within, [0, seconds], [first, last])
            columns |= {"out": out + passed * (state == "D"), "into": into + passed * (state == "C")}
            parts.append(pd.DataFrame(columns | {"out_before": out, "into_before": into}))
            time, out, into = time + seconds, out + amount * (state == "D"), into + amount * (state == "C")
    return pd.concat(parts, ignore_index=True)


def counters(log, kind):
    """The columns of one kind of counter."""
    way, _, restart = kind.partition(" by ")
    half = log["state"].where(log["state"] != "R").ffill()
    groups = {
        "": 0 * log["cycle"],
        "cycle": log["cycle"],
        "some cycles": log["cycle"].map({1: 1, 2: 1, 3: 2, 4: 2, 5: 3}),
        "step": log["step"].diff().ne(0).cumsum(),
        "direction": half.ne(half.shift()).cumsum(),
    }[restart]
    out, into = (log[name] - log[f"{name}_before"].groupby(groups).transform("first") for name in ("out", "into"))
    return {
        "two counters": {"Discharge Capacity (Ah)": out, "Charge Capacity (Ah)": into},
        "discharge only": {"Discharge Capacity (Ah)": out},
        "downwards": {"Discharge Capacity (Ah)": -out, "Charge Capacity (Ah)": into},
        "both upwards": {"Capacity (Ah)": out + into},
        "net": {"Capacity (Ah)": into - out},
        "net from half full": {"Ah[Ah]": 0.6 + into - out},
        "net discharge": {"Discharge capacity [A.h]": out - into},
    }[way]


def table_of(log, kind):
    labels = {
        "time": "Test Time (s)",
        "cycle": "Cycle",
        "step": "Step",
        "current": "Current (A)",
        "voltage": "Voltage (V)",
    }
    return log[list(labels)].rename(columns=labels).assign(**counters(log, kind)).round(6)


KINDS = [
    *(f"two counters{restart}" for restart in ("", " by cycle", " by some cycles", " by step", " by direction")),
    "discharge only by cycle",
    "downwards by cycle",
    *(
        f"{way}{restart}"
        for way in ("both upwards", "net")
        for restart in ("", " by cycle", " by step", " by direction")
    ),
    "net from half full",
    "net discharge",
]


def assert_capacities(cells, rtol=0.005):
    np.testing.assert_allclose(cells.table["capacity_ah"], CAPACITIES, rtol=rtol)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_counter_at_random_intervals(kind):
    for seed in range(3):
        table = table_of(simulated([seed, KINDS.index(kind)]), kind)
        table["Current (A)"] *= (-1) ** seed
        assert_capacities(read(table.drop(columns="Step") if seed % 3 == 2 else table))


@pytest.mark.parametrize("kind", ["two counters", "two counters by cycle", "net", "net discharge", "both upwards"])
def test_a_log_that_misses_the_ends_of_its_steps(kind):
    table = read_noting(table_of(simulated(KINDS.index(kind), logs_ends=False), kind))[0].table
    # Nothing shows that the last discharge reached its limit, so it may be left out.
    np.testing.assert_allclose(table["capacity_ah"][:4], CAPACITIES[:4], rtol=0.005)


@pytest.mark.parametrize("kind", ["two counters by step", "discharge only by cycle", "both upwards by step", "net"])
@pytest.mark.parametrize("without", [["Current (A)"], ["Test Time (s)"], ["Current (A)", "Test Time (s)"]])
def test_samples_without_a_current_or_a_time(kind, without):
    log = simulated(KINDS.index(kind))
    cells = read(table_of(log, kind).assign(State=log["state"]).drop(columns=without))
    assert_capacities(cells)
    assert ("start_time" in cells.table) == ("Test Time (s)" not in without)


@pytest.mark.parametrize(
    ("label", "counter", "current", "amps", "warning"),
    [
        ("Capacity (Ah)", 1000, "Current (A)", 1, "holds mAh"),
        ("Capacity (mAh)", 1, "Current (mA)", 1000, "holds Ah"),
        ("Capacity", 1000, "Current (A)", 1, "holds mAh"),
        ("Capacity (Ah)", 1, "Current (A)", 1000, "current is in mA"),
        ("Capacity (mAh)", 1000, "Current (mA)", 1, "current is in A"),
    ],
)
def test_a_unit_is_settled_against_the_current(label, counter, current, amps, warning):
    table = table_of(simulated(0), "both upwards by step")
    table[label], table[current] = counter * table.pop("Capacity (Ah)"), amps * table.pop("Current (A)")
    cells = read(table, warns=warning)
    assert_capacities(cells)
    np.testing.assert_allclose(cells.table["coulombic_efficiency"][1:], 1 / 1.01, rtol=0.05)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_counter_in_a_table_of_steps(kind):
    log = simulated(1)
    assert "R" in set(log["state"])
    steps = table_of(log, kind).assign(**{"Step Type": log["state"]}).groupby(["Cycle", "Step"]).tail(1)
    found = read(steps.drop(columns=["Current (A)", "Test Time (s)"])).table["capacity_ah"]
    np.testing.assert_allclose(found, CAPACITIES, rtol=1e-5)


def test_voltage_and_capacity_alone_are_samples():
    table = table_of(simulated(1), "both upwards by step")
    assert_capacities(read(table[["Cycle", "Step", "Voltage (V)", "Capacity (Ah)"]]))
    table = table_of(simulated(1), "discharge only by cycle")
    assert_capacities(read(table[["Test Time (s)", "Voltage (V)", "Discharge Capacity (Ah)"]]))


def test_steps_of_several_cycles_under_one_number_are_parted():
    log = simulated(1)
    steps = table_of(log, "two counters by step").groupby(["Cycle", "Step"]).tail(1)
    steps = steps.assign(Cycle=steps["Cycle"].replace({3: 2, 4: 3, 5: 4})).drop(
        columns=["Current (A)", "Test Time (s)"]
    )
    cells = read(steps, warns="Cycle 2 holds more than one full cycle")
    assert_capacities(cells)
    assert cells.table["file_cycle"].tolist() == [1, 2, 2, 3, 4]


@pytest.mark.parametrize("seed", range(6))
def test_running_totals_in_a_table_of_cycles(seed):
    random = np.random.default_rng(seed)
    own = np.linspace(2, 0.7, 300) + random.normal(0, 0.005, 300)
    own[0] *= random.choice([0.15, 1])  # many tests open with a partly charged cell
    resets = random.random(300) < [0, 0.02, 0.5][seed % 3]
    total = pd.Series(own).groupby(resets.cumsum()).cumsum()
    table = pd.concat([pd.DataFrame({"cell": name, "cycle": range(1, 301), "capacity_ah": total}) for name in "AB"])
    cells = read(table.sample(frac=1, random_state=seed), warns="running total")
    np.testing.assert_allclose(cells.table["capacity_ah"], np.tile(own, 2), rtol=1e-6)


@pytest.mark.parametrize(
    "capacities",
    [[2, 2, 1.99, 3.97, 1.98, 1.97, 1.97, 1.96], [1, 1, 1, 1.9, 1.9, 1.9], [0.3, 2, 2.01, 2.02], [2, 1.5, 0.9, 0.4]],
    ids=["one doubled cycle", "a slower rate", "a partial first cycle", "fast fade"],
)
def test_what_is_no_running_total_stays(capacities):
    table = pd.DataFrame({"cycle": range(len(capacities)), "capacity_ah": capacities})
    assert read(table).table["capacity_ah"].tolist() == capacities


def test_a_table_s_sign_and_unit_against_its_current():
    table = pd.DataFrame({"Cycle": range(5), "Discharge Current (A)": -2, "Discharge Time (h)": CAPACITIES / 2})
    assert_capacities(read(table.assign(**{"Capacity (Ah)": -CAPACITIES})))
    assert_capacities(read(table.assign(**{"Capacity (mAh)": CAPACITIES}), warns="is in Ah"))
    assert_capacities(read(table.assign(**{"Capacity (Ah)": 1000 * CAPACITIES}), warns="is in mAh"))
    read(table.assign(**{"Capacity (Ah)": 12 * CAPACITIES}), warns="12 times what their current could give")
