import numpy as np
import pandas as pd


def fading(lives, until=None, every=1, noise=0.002, knee=0.4, seed=0, prefix="c"):
    """Simulated 2 Ah cells that cross 1.6 Ah at these lives. `knee` is the share of that loss which comes late."""
    random, tables = np.random.default_rng(seed), []
    for number, life in enumerate(lives):
        cycle = np.arange(1, (until or int(1.1 * life) + every) + 1, every)
        share = cycle / life
        capacity = 2 - 0.4 * ((1 - knee) * share + knee * share**4) + random.normal(0, noise, len(cycle))
        tables.append(pd.DataFrame({"cell": f"{prefix}{number:04}", "cycle": cycle, "capacity_ah": capacity}))
    return pd.concat(tables, ignore_index=True)
