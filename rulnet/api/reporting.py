"""The pictures and pages of forecasts, fits and evaluations."""

from pathlib import Path
from typing import Any

from rulnet.api.tracing import cell_labels, forecast_labels, forecast_traces, record_traces, with_examples
from rulnet.report.page import Text, write_page


def plot_forecast(forecast: Any, cells: list[str] | None) -> Any:
    from rulnet.report.cell_figure import cell_figure

    names = cells or list(forecast.to_frame().sort_values("rul_q05")["cell"].unique()[:6])
    return cell_figure(list(forecast_traces(forecast, names).values()), forecast_labels(forecast))


def write_forecast_report(forecast: Any, path: Any, **questions: Any) -> None:
    write_page(path, "Remaining life", "", [Text(forecast.to_frame(**questions).to_string())])


def write_training_report(forecaster: Any, training: Any, tested: Any, folder: Path) -> dict[str, Any]:
    from rulnet.report.cell_figure import cell_figure

    write_page(folder / "report.html", "Training", "", [Text(repr(forecaster))])
    if training is None:
        return {}
    cells = training.select(forecaster.training["cells"][:2])
    traces = with_examples(record_traces(cells), cells, dict.fromkeys(cells.names, forecaster))
    return {"forecasts/training": cell_figure(list(traces.values()), cell_labels(cells), "In-sample forecasts")}


def write_evaluation_report(evaluation: Any, folder: Path) -> None:
    write_page(folder / "report.html", "Evaluation", "", [Text(repr(evaluation))])
