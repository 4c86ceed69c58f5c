"""`python -m benchmarks.lifetime [PART...]` prints the figures of docs/lifetime.md."""

import sys
import warnings

from benchmarks.lifetime import channels, classical, looks, settings, speed, stopped
from rulnet.errors import RulnetError, RulnetWarning, unknown

PARTS = {
    "classical": classical.coverage,
    "simulated": stopped.simulated,
    "public": stopped.public,
    "looks": looks.repeated,
    "designs": settings.designs,
    "temperatures": settings.temperatures,
    "channels": channels.replayed,
    "speed": speed.beside_predict,
}


def main(names: list[str]) -> None:
    for name in set(names).difference(PARTS):
        raise unknown("part", name, PARTS)
    warnings.simplefilter("ignore", RulnetWarning)
    for name in names or PARTS:
        print(f"{name}: {PARTS[name].__doc__}", flush=True)
        print(PARTS[name]().round(3).to_string(index=False), end="\n\n", flush=True)


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except RulnetError as error:
        sys.exit(f"error: {error}")
