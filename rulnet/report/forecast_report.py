"""The picture and the page of a forecast. Figures are imported where they are drawn: the page needs no matplotlib."""

from typing import TYPE_CHECKING

import pandas as pd

from rulnet.errors import RulnetError
from rulnet.forecasting.forecast import Forecast
from rulnet.forecasting.notes import about_the_cell
from rulnet.report import trust
from rulnet.report.explorer import TOP_ROWS
from rulnet.report.forecast_page import Questions, by_risk, forecast_blocks
from rulnet.report.page import Text, write_page
from rulnet.report.titles import counted_cells, end_of_life, files_read, model_used
from rulnet.report.tracing import forecast_labels, forecast_traces, with_inputs
from rulnet.storage.writing import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PANELS = 6
_MOST_PANELS = 60


def plot_forecast(forecast: Forecast, cells: list[str] | None, inputs: bool) -> "Figure":
    from rulnet.report.cell_figure import cell_figure

    heading = ""
    if cells is None:
        rows = by_risk(forecast.to_frame())
        cells = list(rows["cell"][:_PANELS])
        heading = f"The {_PANELS} most at risk of {len(rows):,} cells" if len(rows) > _PANELS else ""
    if len(cells) > _MOST_PANELS:
        raise RulnetError(f"One figure cannot show {len(cells)} cells. Name up to {_MOST_PANELS}, or use report(path).")
    if not (traces := forecast_traces(forecast, cells)):
        raise RulnetError("There is nothing to plot: none of these cells has a usable reading.")
    if inputs:
        traces = with_inputs(traces, forecast)
        if not any(trace.signals or trace.discharges for trace in traces.values()):
            raise RulnetError(
                "These cells have no signals or voltage curves to draw. Give them to predict, or leave out inputs=True."
            )
    return cell_figure(list(traces.values()), forecast_labels(forecast), heading)


def write_forecast_report(
    forecast: Forecast,
    path: PathLike,
    *,
    horizon: float | None,
    by_cycle: float | None,
    risk: float | None,
    health_at: float | None = None,
    checkpoint: PathLike | None = None,
    previous: PathLike | pd.DataFrame | None = None,
    packs: pd.DataFrame | None = None,
) -> None:
    """`checkpoint` is the file that the model was loaded from, for the page to name. `packs` is `Forecast.packs`."""
    forecaster, labels = forecast.forecaster, forecast_labels(forecast)
    table = forecast.to_frame(horizon=horizon, by_cycle=by_cycle, risk=risk, health_at=health_at, previous=previous)
    rows = by_risk(table)
    rows["note"] = [" ".join(about_the_cell(note)) for note in rows["note"]]
    said = trust.about_model(forecaster.model.name, forecaster.training, labels) + trust.about_remarks(rows)
    trained, now = forecaster.options.threshold, forecast.options.threshold
    if forecaster.training and trained != now:
        said.append(Text(f"The model was trained and checked with the threshold {trained}, not {now}.", warning=True))
    if seen := rows["cell"][rows["status"] == "ok"].isin(forecaster.training.get("cells", ())).sum():
        said.append(Text(f"By name, {seen:,} of the cells in service were also training cells."))
    if forecast.cells is not None:
        said += trust.about_reading(forecast.cells.notes, forecast.cells.dropped)
    summary, asked = forecast.summary(horizon=horizon, by_cycle=by_cycle), Questions(horizon, by_cycle, risk, health_at)
    traces = forecast_traces(forecast, asked_ages=asked.ages(table))
    if top := {name: traces[name] for name in rows["cell"][:TOP_ROWS] if name in traces}:
        traces |= with_inputs(top, forecast)
    changes = None if previous is None else forecast.changes(previous)
    headline = trust.headline(forecaster.training)
    blocks = forecast_blocks(rows, summary, traces, labels, asked, headline, said, changes, packs)
    title = f"Remaining life of {counted_cells(len(rows), labels)}"
    files = () if forecast.cells is None else forecast.cells.files
    sources = [model_used(forecaster.model.name, forecaster.training, checkpoint), files_read(files)]
    write_page(path, title, end_of_life(forecast.options, labels), blocks, sources)
