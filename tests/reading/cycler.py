"""A simulated cycler whose capacities are known exactly, and its log in each vendor's layout."""

import io
import warnings

import numpy as np
import pandas as pd
from scipy.io import savemat

from rulnet.data import reading
from rulnet.data.options import DataOptions
from rulnet.errors import RulnetWarning

CAPACITIES = np.array([1.10, 1.08, 1.05, 1.01, 0.96])
START = pd.Timestamp("2021-03-14 08:00:00")


def read(source, warns=None, **options):
    """Read, and insist on a warning that contains `warns`, or else on none."""
    cells, said = read_noting(source, **options)
    assert any(warns in text for text in said) if warns else not said, said
    return cells


def read_noting(source, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cells = reading.read(source, DataOptions(**options))
    assert all(issubclass(warning.category, RulnetWarning) for warning in caught), [w.message for w in caught]
    said = [str(warning.message) for warning in caught]
    assert all(f"Warning: {text}" in cells.notes for text in said)
    return cells, said


def log(capacities=CAPACITIES, start=START, rows=20):
    """Charge at 0.5 A, rest, discharge at 1 A in two steps, rest. A step's first row comes one interval into it."""
    parts, time = [], 0.0
    for cycle, ah in enumerate(capacities, 1):
        steps = [
            ("C", 0.5, ah * 7200, 3.3, 4.2, rows),
            ("R", 0.0, 600, 4.15, 4.1, 3),
            ("D", -1.0, ah * 1800, 4.0, 3.6, rows // 2),
            ("D", -1.0, ah * 1800, 3.6, 2.7, rows // 2),
            ("R", 0.0, 600, 3.0, 3.2, 3),
        ]
        for step, (state, amps, seconds, first, last, count) in enumerate(steps, 1):
            share = np.arange(1, count + 1) / count
            within = {"step_time": share * seconds, "step_ah": share * seconds * abs(amps) / 3600}
            fixed = {"cycle": cycle, "step": step, "state": state, "current": amps}
            parts.append(
                pd.DataFrame(
                    {"time": time + share * seconds, "voltage": first + share * (last - first)} | within | fixed
                )
            )
            time += seconds
    frame = pd.concat(parts, ignore_index=True)
    flow = frame.current * frame.time.diff().fillna(frame.time) / 3600
    frame["out"], frame["into"] = (-flow).clip(lower=0), flow.clip(lower=0)
    frame["clock"] = (start + pd.to_timedelta(frame.time, "s")).dt.round("s")
    return frame


def arbin(frame):
    return pd.DataFrame(
        {
            "Data_Point": frame.index + 1,
            "Test_Time(s)": frame.time,
            "Date_Time": frame.clock,
            "Step_Index": frame.step,
            "Cycle_Index": frame.cycle,
            "Current(A)": frame.current,
            "Voltage(V)": frame.voltage,
            "Charge_Capacity(Ah)": frame.into.cumsum(),
            "Discharge_Capacity(Ah)": frame.out.cumsum(),
        }
    )


def bdf(frame):
    columns = {"time": "Test Time / s", "voltage": "Voltage / V", "current": "Current / A", "cycle": "Cycle Count / 1"}
    return frame[list(columns)].rename(columns=columns)


def _hms(seconds, days=False):
    def text(total):
        hours, rest = divmod(round(total, 2), 3600)
        lead = f"{hours // 24:3.0f}d {hours % 24:02.0f}" if days else f"{hours:02.0f}"
        return f"{lead}:{rest // 60:02.0f}:{rest % 60:05.2f}"

    return seconds.map(text)


def _battery_archive(frame):
    columns = {
        "Date_Time": frame.clock,
        "Test_Time (s)": frame.time,
        "Cycle_Index": frame.cycle.astype(float),
        "Current (A)": frame.current,
        "Voltage (V)": frame.voltage,
        "Discharge_Capacity (Ah)": frame.out.groupby(frame.cycle).cumsum().round(3),
        "Environment_Temperature (C)": 25.0,
    }
    return pd.DataFrame(columns).to_csv(index=False).encode()


def _maccor(frame):
    """With a current that has no sign, and times in days."""
    columns = {
        "Rec#": frame.index + 1,
        "Cyc#": frame.cycle - 1,
        "Step": frame.step,
        "TestTime": _hms(frame.time, days=True),
        "Amp-hr": frame.step_ah,
        "Amps": frame.current.abs(),
        "Volts": frame.voltage,
        "State": frame.state,
        "DPt Time": frame.clock.dt.strftime("%m/%d/%Y %I:%M:%S %p"),
    }
    title = "Today's Date\t03/20/2021\r\nDate of Test:\t03/14/2021\r\n"
    return (title + pd.DataFrame(columns).to_csv(index=False, sep="\t", lineterminator="\r\n")).encode()


def _maccor_minutes(frame):
    """With a test time whose unit is not stated."""
    columns = {
        "Rec": frame.index + 1,
        "Cycle P": 0,
        "Cycle C": frame.cycle,
        "Step": frame.step,
        "TestTime": frame.time / 60,
        "Cap. [Ah]": frame.step_ah,
        "Current [A]": frame.current.abs(),
        "Voltage [V]": frame.voltage,
        "Md": frame.state,
        "DPT Time": frame.clock.dt.strftime("%d-%b-%y %I:%M:%S %p"),
    }
    return ("Name:\tcell\n\n" + pd.DataFrame(columns).to_csv(index=False, sep="\t", decimal=",")).encode()


def _neware(frame):
    columns = {
        "DataPoint": frame.index + 1,
        "Cycle Index": frame.cycle,
        "Step Index": frame.step,
        "Step Type": frame.state.map({"C": "CC Chg", "D": "CC DChg", "R": "Rest"}),
        "Time": _hms(frame.step_time),
        "Total Time": _hms(frame.time),
        "Current(mA)": 1000 * frame.current,
        "Voltage(V)": frame.voltage,
        "Capacity(mAh)": 1000 * frame.step_ah,
        "DChg. Cap.(mAh)": 1000 * frame.step_ah.where(frame.state == "D", 0),
        "Date": frame.clock,
    }
    return pd.DataFrame(columns).to_csv(index=False).encode()


def _neware_layers(frame):
    lines = [
        "Cycle ID,Cap_Chg(mAh),Cap_DChg(mAh)",
        ",Step ID,Step Name,Step Time(h:min:s.ms)",
        ",,Record ID,Time(h:min:s.ms),Vol(mV),Cur(mA),Cap(mAh),Realtime",
    ]
    for cycle, steps in frame.assign(shown=_hms(frame.step_time)).groupby("cycle"):
        lines.append(f"{cycle},{1000 * steps.into.sum()},{1000 * steps.out.sum()}")
        for step, rows in steps.groupby("step"):
            lines.append(f",{step},{rows.state.iloc[0]},{rows.shown.iloc[-1]}")
            lines += [
                f",,{row.Index},{row.shown},{1000 * row.voltage},{1000 * row.current},{1000 * row.step_ah},{row.clock}"
                for row in rows.itertuples()
            ]
    return ("\n".join(lines) + "\n").encode()


def _biologic(frame):
    """From a computer with decimal commas. The header ends in a tab, and the rows do not."""
    columns = {
        "mode": 1,
        "ox/red": (frame.current > 0).astype(int),
        "Ns": frame.step,
        "time/s": frame.time,
        "Ecell/V": frame.voltage,
        "I/mA": 1000 * frame.current,
        "Q discharge/mA.h": 1000 * frame.out.groupby(frame.cycle).cumsum().where(frame.state != "C", 0),
        "Capacitance charge/µF": 0.0,
        "cycle number": frame.cycle - 1.0,
    }
    title = "BT-Lab ASCII FILE\nNb header lines : 8\n\nAcquisition started on : 03/14/2021 08:00:00.000\n"
    title += "Ns                  0                   1\nIs                  500,000             -1000,000\n\n"
    table = pd.DataFrame(columns).to_csv(index=False, sep="\t", decimal=",", float_format="%.9E")
    return (title + table.replace("\n", "\t\n", 1)).encode("cp1252")


def workbook(sheets):
    stream = io.BytesIO()
    with pd.ExcelWriter(stream) as writer:
        for title, table in sheets.items():
            table.to_excel(writer, sheet_name=title, index=False)
    return stream.getvalue()


def _arbin_workbook(frame):
    """With a cover, a summary, and rows that run over into a second sheet in the middle of a discharge."""
    table, split = arbin(frame), frame.index[frame.state == "D"][25]
    return workbook(
        {
            "Info": pd.DataFrame({"TEST REPORT": ["cell"]}),
            "Channel_1-008": table[:split],
            "Channel_1-008_1": table[split:],
            "Statistics_1-008": table.groupby("Cycle_Index").tail(1),
        }
    )


def nasa_steps(capacities=CAPACITIES):
    for number, ah in enumerate(capacities):
        ohms = {"Re": 0.04 + number / 1000, "Rct": 0.07}
        for hour, (kind, data) in enumerate(
            [("charge", {"Time": [0.0, 1]}), ("discharge", {"Capacity": ah}), ("impedance", ohms)]
        ):
            time = np.array([2008, 4, 2 + number, 3 * hour, 0, 1.5])
            yield {"type": kind, "ambient_temperature": 24, "time": time, "data": data}


def nasa_mat(name="B0005", compress=True):
    steps = list(nasa_steps())
    cycle = np.array([tuple(step.values()) for step in steps], [(key, object) for key in steps[0]])
    stream = io.BytesIO()
    savemat(stream, {name: {"cycle": cycle}}, do_compression=compress)
    return stream.getvalue()


def _nasa_metadata(_):
    rows = [
        {"type": step["type"], "start_time": str(step["time"]), "ambient_temperature": 24, "battery_id": "B0005"}
        | {"test_id": number}
        | {key: step["data"].get(key) for key in ("Capacity", "Re", "Rct")}
        for number, step in enumerate(nasa_steps())
    ]
    return pd.DataFrame(rows).to_csv(index=False).encode()


#: For each format: what `inspect` calls it, and its writer.
FORMATS = {
    "arbin": ("Arbin", lambda frame: arbin(frame).to_csv(index=False).encode()),
    "arbin_workbook": ("Arbin", _arbin_workbook),
    "battery_archive": ("Battery Archive", _battery_archive),
    "bdf": ("Battery Data Format", lambda frame: bdf(frame).to_csv(index=False).encode()),
    "bdf_parquet": ("Battery Data Format", lambda frame: bdf(frame).to_parquet()),
    "maccor": ("Maccor", _maccor),
    "maccor_minutes": ("Maccor", _maccor_minutes),
    "neware": ("Neware", _neware),
    "neware_layers": ("Neware", _neware_layers),
    "biologic": ("BioLogic", _biologic),
    "nasa_mat": ("NASA", lambda _: nasa_mat()),
    "nasa_mat_plain": ("NASA", lambda _: nasa_mat(compress=False)),
    "nasa_metadata": ("NASA", _nasa_metadata),
}
