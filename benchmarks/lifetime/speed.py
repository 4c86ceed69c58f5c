"""`lifetime` beside `predict`."""

import pandas as pd

import rulnet
from benchmarks import simulated
from benchmarks.harness import cpu_seconds


def beside_predict() -> pd.DataFrame:
    """CPU seconds from a DataFrame of 1,000 simulated cells of 300 cycles to the table, with a trained model."""
    return pd.DataFrame([_times(name) for name in ("fleetnet", "wpme")])


def _times(name: str) -> dict[str, object]:
    model = rulnet.fit(simulated.fleet(16, 600, aged=True), name, threshold=simulated.THRESHOLD, validation_folds=0)
    young = simulated.fleet(1000, 300, aged=False, seed=1)
    predict, lifetime = cpu_seconds(
        lambda: model.predict(young).to_frame(), lambda: rulnet.lifetime(young, model=model).to_frame(), repeats=2
    )
    return {"model": name, "predict": predict, "lifetime": lifetime, "ratio": lifetime / predict}
