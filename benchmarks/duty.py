"""`rulnet project` beside BLAST-Lite, and how its cost grows."""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd

import rulnet
from benchmarks.harness import Ratio, Result, ask_peers, cpu_seconds, run
from rulnet.data.demo import demo_ageing_test
from rulnet.projection.examples import example_profiles
from rulnet.stresses import STRESSES

# BLAST-Lite holds NumPy below 2, so it cannot share rulnet's environment.
_PEERS = ("blast-lite==1.1.1", "numpy<2")
_MODELS = {
    "Lfp_Gr_250AhPrismatic": "LFP, 250 Ah",
    "Nmc111_Gr_Kokam75Ah_Battery": "NMC111, 75 Ah",
    "Nca_Gr_Panasonic3Ah_Battery": "NCA, 3 Ah",
}
_SCATTER, _NOISE = 0.03, 0.001


def measure() -> Result:
    warnings.simplefilter("ignore", rulnet.RulnetWarning)
    demo, profile = demo_ageing_test().table, example_profiles()["depot"]
    settings = demo[list(STRESSES)].drop_duplicates()
    blast_profile = profile.set_axis(["Time_s", "SOC", "Temperature_C"], axis=1).to_dict("list")
    task = {"models": list(_MODELS), "settings": settings.to_numpy().tolist(), "profile": blast_profile}
    rows, speeds = [], []
    for name, theirs in ask_peers("duty_peers", _PEERS, task).items():
        model = rulnet.fit(_as_measured(theirs["test"], settings), "duty", threshold="80%", rated_ah=1)
        end = model.project(profile, years=10).to_frame().iloc[-1]
        (seconds,) = cpu_seconds(lambda model=model: model.project(profile, years=10).to_frame(), repeats=3)
        speeds.append(theirs["seconds"] / seconds)
        held = "yes" if end.soh_q05 <= theirs["soh"] <= end.soh_q95 else "no"
        rows.append(
            f"| {_MODELS[name]} | {theirs['soh']:.1%} | {end.soh_q50:.1%} ({end.soh_q05:.1%} to {end.soh_q95:.1%}) | "
            f"{100 * (end.soh_q50 - theirs['soh']):+.1f} | {held} | {theirs['seconds']:.2g} | {seconds:.2g} |"
        )
    duty, fleetnet = (
        run(sys.executable, "-c", f"import rulnet; rulnet.fit('isu_ilcc', '{name}')") for name in ("duty", "fleetnet")
    )
    growth = _growth(demo, profile)
    return Result(
        [
            Ratio("blast-lite", min(speeds), "Ten years of an hourly profile, ours with its band", 1),
            Ratio("fleetnet", fleetnet.cpu / duty.cpu, "A fit of `duty` on isu_ilcc", 1),
            *(Ratio("itself", ratio, f"`duty` with ten times the {what}", 1 / 12) for what, ratio in growth.items()),
        ],
        "\n".join(
            [
                f"Three cell models of NREL's BLAST-Lite each simulate 18 months at the demo test's {len(settings)} settings. Each setting",
                f"gets two cells, with {_SCATTER:.0%} of scatter and {_NOISE:.1%} of noise. `duty` is fitted on that, and both project ten years of the",
                "hourly `depot` profile. BLAST-Lite keeps the profile's state of charge, so its throughput falls as the cell fades.",
                "",
                "| Cell | BLAST-Lite | rulnet (90% band) | Points apart | Held | BLAST-Lite, s | rulnet, s |",
                "|---|---|---|---|---|---|---|",
                *rows,
                "",
                f"With start-up, a fit on isu_ilcc takes {duty.cpu:.0f} s of CPU and {duty.gigabytes:.2f} GB, and fleetnet's takes {fleetnet.cpu:.0f} s.",
            ]
        ),
    )


def _as_measured(records: list[list[dict]], settings: pd.DataFrame) -> pd.DataFrame:
    random, tables = np.random.default_rng(0), []
    for number, (record, setting) in enumerate(zip(records, settings.to_dict("records"), strict=True)):
        for twin in "ab":
            table = pd.DataFrame(record).assign(cell=f"{number}{twin}", **setting)
            loss = (1 - table.capacity_ah) * random.lognormal(0, _SCATTER) + random.normal(0, _NOISE, len(table))
            tables.append(table.assign(capacity_ah=1 - loss))
    return pd.concat(tables)


def _growth(demo: pd.DataFrame, profile: pd.DataFrame) -> dict[str, float]:
    """The time of a small task over that of one with ten times the size."""
    test = demo.drop(columns="cycle").rename(columns={"full_cycles": "cycle"})
    large = pd.concat(
        test.assign(cell=test.cell.astype(str) + f"/{copy}", capacity_ah=test.capacity_ah + 1e-4 * copy)
        for copy in range(10)
    )
    fit = partial(rulnet.fit, model="duty", threshold="80%")
    model = fit(test)
    year = model.project(profile).duties["duty"]
    tasks = {
        "tested cells": [partial(fit, cells) for cells in (test, large)],
        "worn cells": [partial(model.project, year.head(24), cells, 10) for cells in (test, large)],
        "segments": [partial(model.project, duty, years=10) for duty in (year, pd.concat([year] * 10))],
    }
    return {what: np.divide(*cpu_seconds(*pair, repeats=2)) for what, pair in tasks.items()}
