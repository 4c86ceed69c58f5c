"""Draw docs/images/forecast.png, the README's picture: `python -m benchmarks.picture`."""

from pathlib import Path

from PIL import Image

import rulnet

_PATH = Path(__file__).resolve().parents[1] / "docs" / "images" / "forecast.png"


def main() -> None:
    cells = rulnet.read(name="demo")
    aged = [name for name in cells.names if name.startswith("aged")]
    forecast = rulnet.fit(cells.select(aged)).predict(cells.without(aged))
    forecast.plot(["in_service_2", "in_service_5"]).savefig(_PATH, dpi=110)
    # A palette keeps the file small.
    Image.open(_PATH).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(_PATH, optimize=True)
    print(f"Wrote {_PATH}")


if __name__ == "__main__":
    main()
