"""Draw the pictures in docs/images: `python -m benchmarks.picture`."""

from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

import rulnet
from rulnet.data.demo import demo_ageing_test

_FOLDER = Path(__file__).resolve().parents[1] / "docs" / "images"


def main() -> None:
    cells = rulnet.read(name="demo")
    aged = [name for name in cells.names if name.startswith("aged")]
    forecast = rulnet.fit(cells.select(aged)).predict(cells.without(aged))
    save(forecast.plot(["in_service_2", "in_service_5"]), _FOLDER / "forecast.png")
    save(rulnet.fit(demo_ageing_test(), "duty").project("demo", years=10).plot(), _FOLDER / "duty.png")


def save(figure: Figure, path: Path) -> None:
    figure.savefig(path, dpi=110)
    # A palette keeps the file small.
    Image.open(path).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1).save(path, optimize=True)
    print(f"Wrote {path}")


if __name__ == "__main__":
    main()
