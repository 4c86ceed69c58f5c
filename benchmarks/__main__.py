"""`scripts/benchmark`."""

import importlib
import json
import sys
import textwrap
from pathlib import Path

from benchmarks.harness import Ratio, hardware, in_new_process
from rulnet.errors import RulnetError, unknown

_HEADINGS = {
    "startup": "Start-up",
    "fleet": "A large fleet",
    "cluster": "A cluster",
    "tracker": "A tracker",
    "staggered": "Staggered starts",
    "scaling": "Scaling",
    "training": "Training",
    "service": "The service",
    "sweep": "A sweep",
    "reading": "Reading",
    "likelihood": "The Wiener likelihood",
    "rlm": "Recursive Levenberg-Marquardt",
    "particle": "The particle filter",
    "duty": "Capacity under a duty",
}
NAMES = tuple(_HEADINGS)
_ROOT = Path(__file__).parent.parent
_SAVED = _ROOT / ".benchmarks"


def main(names: list[str]) -> None:
    if "gpu" in names:  # it has checks of its own, and is no part of the page
        if len(names) > 1:
            raise RulnetError("Run `scripts/benchmark gpu` by itself.")
        importlib.import_module("benchmarks.gpu").main()
        return
    for name in set(names).difference(NAMES):
        raise unknown("benchmark", name, [*NAMES, "gpu"])
    _SAVED.mkdir(exist_ok=True)
    ratios = []
    for name in names or NAMES:
        module = importlib.import_module(f"benchmarks.{name}")
        title = (module.__doc__ or name).splitlines()[0]
        print(f"{name}: {title}", flush=True)
        result = in_new_process(module.measure)
        method = textwrap.dedent(result.method).strip()
        print(method, *map(_row, result.ratios), "", sep="\n", flush=True)
        saved = {"title": title, "method": method, "ratios": result.ratios, "hardware": hardware()}
        (_SAVED / f"{name}.json").write_text(json.dumps(saved))
        ratios += result.ratios
    if all((_SAVED / f"{name}.json").exists() for name in NAMES):
        (_ROOT / "docs" / "performance.md").write_text(_page())
    for ratio in ratios:
        print(ratio.peer, _number(ratio.ratio))


def _number(ratio: float) -> str:
    return f"{ratio:.0f}" if ratio >= 100 else f"{ratio:.3g}"


def _row(ratio: Ratio) -> str:
    target = "" if ratio.target is None else _number(ratio.target)
    if ratio.target is not None and ratio.ratio < ratio.target:
        target += f" (missed by {1 - ratio.ratio / ratio.target:.1%})"
    return f"| {ratio.task} | `{ratio.peer}` | {_number(ratio.ratio)} | {target} |"


def _page() -> str:
    saved = {name: json.loads((_SAVED / f"{name}.json").read_text()) for name in NAMES}
    lines = [
        "# Performance",
        "",
        "Each ratio is the peer's time over ours in the same run, so above 1 is faster, and 0.25 is four times as long.",
        "Whole commands and reading are compared in wall time, and the rest in CPU time on one thread.",
        "",
        "`scripts/benchmark` measures everything here and writes this page; `scripts/benchmark NAME` measures one part.",
        "It needs the Severson table in [`RULNET_DATA`](data.md#named-data-sets), and an idle machine.",
        "On a shared virtual machine, as here, a ratio can move by a third from one run to the next.",
        "",
        f"Hardware: {'; '.join(sorted({part['hardware'] for part in saved.values()}))}.",
        "",
        "| Task | Peer | Ratio | Target, at least |",
        "|---|---|---|---|",
        *(_row(Ratio(*ratio)) for part in saved.values() for ratio in part["ratios"]),
    ]
    for name, part in saved.items():
        lines += ["", f"## {_HEADINGS[name]}", "", f"{part['title']} This is the part `{name}`.", "", part["method"]]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except RulnetError as error:
        sys.exit(f"error: {error}")
