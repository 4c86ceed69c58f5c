"""`rulnet train data=severson` with each main model."""

import tempfile

from benchmarks.harness import MAIN_MODELS, Result, run


def measure() -> Result:
    lines = [
        "The whole command on all 123 cells, on one thread: start-up, validation, the fit and the report. It has no peer.",
        "",
        "| Model | Wall seconds | CPU seconds | Peak GB |",
        "|---|---|---|---|",
    ]
    for model in MAIN_MODELS:
        with tempfile.TemporaryDirectory() as folder:
            used = run("rulnet", "train", "data=severson", f"model={model}", folder=folder)
        lines.append(f"| {model} | {used.wall:.0f} | {used.cpu:.0f} | {used.gigabytes:.2f} |")
    return Result([], "\n".join(lines))
