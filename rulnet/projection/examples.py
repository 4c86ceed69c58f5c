"""Three simulated duties, each a year of hourly state of charge and temperature."""

import numpy as np
import pandas as pd

EXAMPLES = ("home", "car", "depot")


def example_profiles() -> dict[str, pd.DataFrame]:
    """Home storage behind solar panels, a commuting car that is charged on two nights a week, and a depot bus."""
    hours = np.arange(365 * 24 + 1)
    hour, day = hours % 24, hours // 24
    summer = -np.cos(2 * np.pi * (hours / 24 - 15) / 365)
    afternoon = -np.cos(2 * np.pi * (hour - 3) / 24)

    def daily(*points: tuple[float, float]) -> np.ndarray:
        return np.interp(hour, [at for at, _ in points], [soc for _, soc in points])

    sunshine = 0.55 - 0.3 * np.cos(2 * np.pi * (day % 365 + 10) / 365)
    home = 0.1 + sunshine * daily((8, 0), (14, 1), (18, 1), (24, 0))
    trips = [(24 * weekday + at, -0.12) for weekday in range(5) for at in (7, 17)]
    charges = [(24 * night + at, 0.12) for night, length in ((1, 4), (4, 6)) for at in range(22, 22 + length)]
    week = np.zeros(7 * 24)
    week[[at + 1 for at, _ in trips + charges]] = [change for _, change in trips + charges]
    car = 0.9 + week.cumsum()[hours % (7 * 24)]
    depot = daily((0, 0.55), (2, 0.9), (6, 0.9), (10, 0.55), (15, 0.55), (19, 0.2), (22, 0.2), (24, 0.55))
    profiles = {
        "home": (home, 20 + 4 * summer + afternoon),
        "car": (car, 16 + 10 * summer + 4 * afternoon),
        "depot": (depot, 27 + 6 * summer + 3 * afternoon),
    }
    return {
        name: pd.DataFrame({"time_s": 3600 * hours, "soc": soc.round(4), "temperature_c": temperature.round(1)})
        for name, (soc, temperature) in profiles.items()
    }
