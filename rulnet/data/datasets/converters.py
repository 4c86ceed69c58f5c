"""How each public set's tables follow from the files that `sources.csv` pins. docs/datasets.md says it in words."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path, PurePosixPath

import numpy as np
import pandas as pd

#: Each fetched file, by its path in its repository.
Files = Mapping[str, Path]
#: A set's tables by their file names, that of the readings first.
Tables = dict[str, pd.DataFrame]

#: Of each of Severson's batches: its channels, and those that the paper leaves out.
_SEVERSON_BATCHES = {1: (46, {8, 10, 12, 13, 22}), 2: (48, {7, 8, 9, 15, 16}), 3: (46, {2, 23, 32, 37, 42, 43})}
_SEVERSON_SPLITS = {"Train": "train", "Prim. Test": "primary_test", "Sec. test": "secondary_test"}
_SEVERSON_FOLDERS = {"train": "train", "test1": "primary_test", "test2": "secondary_test"}
_SEVERSON_POLICY = r"(?P<charge_c_rate_1>[\d.]+)C\((?P<switch_soc_percent>[\d.]+)%\)-(?P<charge_c_rate_2>[\d.]+)"


def _matching(files: Files, pattern: str) -> Iterator[tuple[PurePosixPath, Path]]:
    return ((PurePosixPath(name), file) for name, file in files.items() if PurePosixPath(name).match(pattern))


def _only(files: Files, name: str) -> pd.DataFrame:
    ((_, file),) = _matching(files, name)
    return pd.read_csv(file)


def _renamed(table: pd.DataFrame, **columns: str) -> pd.DataFrame:
    """Only these columns, each under its keyword."""
    return pd.DataFrame({name: table[source] for name, source in columns.items()})


def _numbered(cell: str, capacities: pd.Series, **fixed: object) -> pd.DataFrame:
    """A cell whose cycles are the rows of its file."""
    return pd.DataFrame({"cell": cell, "cycle": range(1, len(capacities) + 1), "capacity_ah": capacities, **fixed})


def _curves(cell: str, cycles: Iterable[int], voltages: np.ndarray, capacities: np.ndarray) -> pd.DataFrame:
    """From [voltages, cycles] capacities."""
    points = pd.MultiIndex.from_product([[cell], cycles, voltages], names=["cell", "cycle", "voltage_v"])
    return pd.DataFrame({"capacity_ah": capacities.T.ravel()}, points).reset_index()


def hust(files: Files) -> Tables:
    cells = [_numbered(name.stem, pd.read_csv(file)["capacity"]) for name, file in _matching(files, "*.csv")]
    return {"hust.csv": pd.concat(cells)}


def tju(files: Files) -> Tables:
    cells = []
    for name, file in _matching(files, "*.csv"):
        test, number = name.stem.split("-#")
        condition = f"{name.parent.name.split('_')[2]}_{test}"
        fixed = {"temperature_c": int(test[2:4]), "condition": condition}
        cells.append(_numbered(f"{condition}-{number}", pd.read_csv(file)["capacity"], **fixed))
    return {"tju.csv": pd.concat(cells)}


def tsinghua(files: Files) -> Tables:
    cells = []
    for name, sheet in pd.read_excel(files["Labels.xlsx"], sheet_name=None, engine="calamine").items():
        degrees = int(name.partition("T")[2])
        cells.append(_numbered(name, sheet.iloc[:, 0], temperature_c=degrees, condition=f"{degrees}C"))
    return {"tsinghua.csv": pd.concat(cells)}


def isu_ilcc(files: Files) -> Tables:
    rows = _only(files, "NMC_data.csv").merge(_only(files, "feature_all.csv"), left_on="cellID", right_on="Cell")
    rows = rows.assign(cycle=(rows["Ah_throughput"] / 0.5).round().astype(int), ah=rows["qdis"] * rows["Q_initial"])
    stresses = {"charge_c_rate": "Chg C-rate", "discharge_c_rate": "Dchg C-rate", "depth_of_discharge": "DoD"}
    table = _renamed(rows, cell="Cell", cycle="cycle", capacity_ah="ah", condition="Group", days="t", **stresses)
    return {"isu_ilcc.csv": table}


def snl_nmc(files: Files) -> Tables:
    cells = []
    for name, file in _matching(files, "*.csv"):
        rows = pd.read_csv(file).astype({"Cycle_Index": int})
        columns = {
            "cell": name.stem.removesuffix("_cycle_data"),
            "cycle": rows["Cycle_Index"],
            "capacity_ah": rows["Discharge_Capacity (Ah)"],
            **{time.lower(): rows[time].str[:19].str.replace(" ", "T") for time in ("Start_Time", "End_Time")},
            "temperature_c": int(name.stem.split("_")[3].removesuffix("C")),
            "charge_ah": rows["Charge_Capacity (Ah)"],
            "min_current_a": rows["Min_Current (A)"],
            "min_voltage_v": rows["Min_Voltage (V)"],
            "max_voltage_v": rows["Max_Voltage (V)"],
        }
        cells.append(pd.DataFrame(columns))
    return {"snl_nmc.csv": pd.concat(cells)}


def naumann_storage(files: Files) -> Tables:
    rows = _only(files, "naumann_calendar_observations.csv")
    rows["cell"] = rows["condition_id"].str.removeprefix("NAUMANN_CAL_")
    kept = {"capacity_ah": "capacity_ah", "temperature_c": "temperature_c"}
    others = {"soc_mean": "storage_soc_fraction", "resistance_ohm": "resistance_dc_ohm"}
    return {"naumann_storage.csv": _renamed(rows, cell="cell", days="elapsed_days", **kept, **others)}


def denso(files: Files) -> Tables:
    rows = _only(files, "DensoData_EIS.csv").drop_duplicates(["seriesIdx", "t"]).sort_values("t", kind="stable")
    stresses = {"temperature_c": "TdegC", "soc_mean": "soc", "depth_of_discharge": "dod"}
    rates = {"charge_c_rate": "Cchg", "discharge_c_rate": "Cdis"}
    table = _renamed(rows, cell="cellname", days="t", cycle="EFC", capacity_ah="Qb3", **stresses, **rates)
    names = table["cell"].str.replace("_D50B-A913", "")
    return {"denso.csv": table.assign(cell=names, resistance_ohm=rows["R25C"] / 1000)}


def stroebl(files: Files) -> Tables:
    tests = _only(files, "experiments_meta.csv").set_index(["stage", "serial"])
    stresses = {"charge_c_rate": "c_ch_tp", "discharge_c_rate": "c_dch_tp", "depth_of_discharge": "dod_tp"}
    tests = _renamed(tests, temperature_c="amb_temp_tp", **stresses, soc_max="soc_max_tp")
    cells, curves = [], []
    for name, file in _matching(files, "Trajectory_Ah_throughput/*.csv"):
        stage, rows = int(name.parts[-3].removeprefix("Stage_")), pd.read_csv(file).dropna()
        cell, cycle = f"s{stage}_{name.stem}", (rows["0"] / 9.8).round().astype(int)
        fixed = {"condition": cell.rpartition("_")[0], **tests.loc[stage, name.stem]}
        cells.append(pd.DataFrame({"cell": cell, "cycle": cycle, "capacity_ah": rows["1"], **fixed}))
        if voltages := files.get(str(name.parents[1] / "Interpolated_QV_curve" / name.name)):
            drawn = pd.read_csv(voltages).abs().to_numpy()
            curves.append(_curves(cell, cycle, np.linspace(2.5, 4, 200)[::2].round(4), drawn[::2]))
    return {"stroebl.csv": pd.concat(cells), "stroebl_voltage.parquet": pd.concat(curves)}


def severson(files: Files) -> Tables:
    cells, readings, curves = _severson_cells(files), [], []
    for cell, file in _severson_files(files, "124 LFP Capacity Data", cells[cells["has_curve"] == 1]):
        rows = pd.read_csv(file, header=None, usecols=[0, 1], names=["cycle", "capacity_ah"])
        readings.append(pd.DataFrame({"cell": cell, **rows, "split": cells.loc[cell, "split"]}))
    for cell, file in _severson_files(files, "data", cells):
        drawn, kept = np.loadtxt(file, delimiter=","), [*range(0, 1000, 10), 999]
        change = drawn[:, 98] - drawn[:, 8]  # from cycle 10 to cycle 100
        cells.loc[cell, ["log10_var_dq", "min_dq", "mean_dq"]] = (
            np.log10(change.var(ddof=1)),
            change.min(),
            change.mean(),
        )
        if cells.loc[cell, "has_curve"]:
            curves.append(_curves(cell, range(2, 101), np.linspace(3.5, 2, 1000)[kept].round(4), drawn[kept]))
    protocols = cells["policy"].str.extract(_SEVERSON_POLICY).astype(float)
    return {
        "severson.csv": pd.concat(readings),
        "severson_cells.csv": cells.join(protocols[cells["has_curve"] == 1]).reset_index(),
        "severson_voltage.parquet": pd.concat(curves),
    }


def _severson_cells(files: Files) -> pd.DataFrame:
    """The paper's table of its 124 cells, by their names. b2c1 has no record of its capacity."""
    rows = _only(files, "severson_et_al_SI_table9.csv")
    batches = _SEVERSON_BATCHES.items()
    names = [
        f"b{batch}c{channel}" for batch, (size, unused) in batches for channel in range(size) if channel not in unused
    ]
    rows = rows.set_axis(pd.Index(names, name="cell"))
    dates = pd.to_datetime(rows["Batch date"], format="%m/%d/%y").dt.strftime("%Y-%m-%d")
    listed = _renamed(rows, barcode="Cell barcode", policy="Charging policy", cycle_life="Cycle life")
    has_curve = (rows.index != "b2c1").astype(int)
    return pd.DataFrame(
        {"split": rows["Dataset"].map(_SEVERSON_SPLITS), "batch": dates, **listed, "has_curve": has_curve}
    )


def _severson_files(files: Files, folder: str, cells: pd.DataFrame) -> Iterator[tuple[str, Path]]:
    """`cellN.csv` is the Nth of these `cells` in its split."""
    for name, file in _matching(files, f"{folder}/*/cell*.csv"):
        in_split = cells.index[cells["split"] == _SEVERSON_FOLDERS[name.parent.name]]
        yield in_split[int(name.stem.removeprefix("cell")) - 1], file


CONVERTERS: dict[str, Callable[[Files], Tables]] = {
    convert.__name__: convert
    for convert in (severson, hust, tju, snl_nmc, isu_ilcc, stroebl, tsinghua, naumann_storage, denso)
}
