"""The pictures and pages of forecasts, fits and evaluations.

Figures are imported where they are drawn: a forecast's page needs no matplotlib.
"""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rulnet.api.tracing import cell_labels, forecast_labels, forecast_traces, record_traces, with_examples
from rulnet.data.cells import Cells
from rulnet.data.options import DataOptions, Threshold
from rulnet.data.reading.account import counted
from rulnet.errors import RulnetError, RulnetWarning
from rulnet.files import PathLike, replacing
from rulnet.report import score_tables, trust
from rulnet.report.content import Labels, Trace
from rulnet.report.explorer import explorer
from rulnet.report.forecast_page import Questions, by_risk, forecast_blocks
from rulnet.report.page import Block, Column, Facts, Heading, Picture, Table, Text, write_page

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from rulnet.api.evaluating import Evaluation
    from rulnet.api.forecast import Forecast
    from rulnet.api.forecaster import Forecaster

_PANELS = 6
_MOST_PANELS = 60
_TRAINING_EXAMPLES = 3
_MOST_EXAMPLES = 500  # of an evaluation's cells


def plot_forecast(forecast: "Forecast", cells: list[str] | None) -> "Figure":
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
    return cell_figure(list(traces.values()), forecast_labels(forecast), heading)


def write_forecast_report(
    forecast: "Forecast", path: PathLike, *, horizon: float | None, by_cycle: float | None, risk: float | None
) -> None:
    forecaster, labels = forecast.forecaster, forecast_labels(forecast)
    rows = by_risk(forecast.to_frame(horizon=horizon, by_cycle=by_cycle, risk=risk))
    said = trust.about_model(forecaster.model.name, forecaster.training, labels) + trust.about_remarks(rows)
    trained, now = forecaster.options.threshold, forecast.options.threshold
    if forecaster.training and trained != now:
        said.append(Text(f"The model was trained and checked with the threshold {trained}, not {now}.", warning=True))
    if seen := rows["cell"][rows["status"] == "ok"].isin(forecaster.training.get("cells", ())).sum():
        said.append(Text(f"By name, {seen:,} of the cells in service were also training cells."))
    if forecast.cells is not None:
        said += trust.about_reading(forecast.cells.notes, forecast.cells.dropped)
    summary, asked = forecast.summary(horizon=horizon, by_cycle=by_cycle), Questions(horizon, by_cycle, risk)
    blocks = forecast_blocks(
        rows, summary, forecast_traces(forecast), labels, asked, trust.headline(forecaster.training), said
    )
    title = f"Remaining life of {_counted_cells(len(rows), labels)}"
    write_page(path, title, f"Forecast by {forecaster.model.name}. {_end_of_life(forecast.options, labels)}", blocks)


def write_training_report(
    forecaster: "Forecaster", training: Cells | None, tested: "Evaluation | None", folder: Path
) -> dict[str, "Figure"]:
    """Write `report.html`, and return figures for TensorBoard. A fault here is only a warning: the fit is done."""
    with _sparing("the fit"):
        if training is not None:
            return _training_report(forecaster, training, tested, folder)
        said = "It has seen simulated ageing only, and no figure here is an accuracy: rulnet evaluate measures that."
        title = f"{forecaster.model.name}, pretrained on simulated cells"
        write_page(folder / "report.html", title, said, _settings(forecaster))
    return {}


def _training_report(
    forecaster: "Forecaster", training: Cells, tested: "Evaluation | None", folder: Path
) -> dict[str, "Figure"]:
    from rulnet.report.cell_figure import cell_figure

    labels, record = replace(cell_labels(training), in_sample=tested is None), forecaster.training
    shown = training if tested is None else tested.cells
    traces = record_traces(shown)
    examples = _spread(_by_life(traces), _TRAINING_EXAMPLES if tested is None else _PANELS)
    traces = with_examples(traces, shown, dict.fromkeys(examples, forecaster))

    facts = [
        (f"{len(record['cells']):,}", "training cells"),
        (f"{record['failed_cells']:,}", "reached the end of life"),
    ]
    said = trust.about_model(forecaster.model.name, record, labels)
    if tested is None:
        scores, kind = record["validation"], ""
        where = "in validation" if scores.get("held_out") else "in-sample"
        guide = "The model was trained on these cells, so their example forecasts are in-sample and flatter it."
    else:
        scores, where, kind = tested.metrics, "on the test cells", "Forecasts of held-out test cells"
        said += trust.about_scores(scores, "test cell", labels)
        guide = "The model never saw these cells."
    facts += [(figure, f"{text}, {where}") for figure, text in score_tables.score_facts(scores, labels)]
    names = [*examples, *(name for name in traces if name not in examples)]
    blocks: list[Block] = [
        Facts(facts),
        Heading("How far to trust this model"),
        *said,
        *trust.about_reading(training.notes, training.dropped),
        Heading("Training cells" if tested is None else "Test cells"),
        Text(f"{guide} The first rows have a forecast from part of the way along their lives."),
        explorer(names, _record_columns([traces[name] for name in names]), traces, labels),
        *_settings(forecaster),
    ]
    title = f"{forecaster.model.name}, trained on {_counted_cells(len(record['cells']), labels)}"
    write_page(folder / "report.html", title, _end_of_life(training.options, labels), blocks)
    figure = cell_figure([traces[name] for name in _spread(examples, _TRAINING_EXAMPLES)], labels, kind)
    return {"forecasts/in_sample" if tested is None else "forecasts/test": figure}


def write_evaluation_report(evaluation: "Evaluation", folder: Path) -> None:
    """Write the figures as PNG files, and `report.html`. A fault here is only a warning: the scores are saved."""
    with _sparing("the scores"):
        _evaluation_report(evaluation, folder)


def _evaluation_report(evaluation: "Evaluation", folder: Path) -> None:
    from rulnet.report.cell_figure import cell_figure
    from rulnet.report.score_figures import calibration_figure, condition_figure, rul_figure
    from rulnet.report.style import png

    def saved(name: str, figure: "Figure", caption: str = "") -> Picture:
        picture = Picture(png(figure), caption)
        with replacing(folder / f"{name}.png") as scratch:
            scratch.write_bytes(picture.png)
        return picture

    metrics, forecasts, labels = evaluation.metrics, evaluation.forecasts, cell_labels(evaluation.cells)
    horizon = metrics["eval"]["horizon"]
    scores = score_tables.cell_scores(forecasts, horizon)
    names, cells = list(scores.index), evaluation.cells.select(scores.index)
    failed = list(scores.index[~scores["censored"]])
    panels = _spread(failed or names, _PANELS)
    forecasters = {name: evaluation.forecasters.get(name) for name in (*panels, *names[:_MOST_EXAMPLES])}
    traces = with_examples(record_traces(cells), cells, {name: own for name, own in forecasters.items() if own})
    models = dict.fromkeys(evaluation.forecasters.values())
    seen = len({name for own in models for name in own.training.get("cells", ())}.intersection(names))
    labels, (subject, method) = replace(labels, in_sample=seen > 0), _method(evaluation, seen)

    saved("capacity", cell_figure([traces[name] for name in panels], labels))
    which = "Each cell" if len(panels) == len(names) else f"{len(panels)} cells, from the worst CRPS to the best"
    blocks: list[Block] = [
        Facts([*score_tables.score_facts(metrics, labels), (f"{metrics['forecasts']:,}", "forecasts scored")]),
        Heading("How far to trust this model"),
        *method,
        *trust.about_scores(metrics, "cell", labels),
        *trust.about_reading(cells.notes, evaluation.cells.dropped),
        Heading("Forecasts against the truth"),
        saved("rul", rul_figure(forecasts, panels, labels, horizon), f"{which}."),
    ]
    if failed:
        caption = "Failed cells only. Honest forecasts follow the dashed lines."
        blocks.append(saved("calibration", calibration_figure(forecasts, labels, horizon), caption))
    blocks += [Heading("Scores"), score_tables.metric_table(metrics, labels)]
    if groups := metrics.get("by_condition"):
        picture = saved("conditions", condition_figure(groups, labels), "Scores under each condition.")
        blocks += [Heading("By condition"), picture, score_tables.condition_table(groups)]
    blocks += [
        Heading("Cells, worst forecast first"),
        explorer(names, score_tables.cell_columns(scores), traces, labels),
    ]
    title = f"{subject}, scored on {_counted_cells(len(names), labels)}"
    write_page(folder / "report.html", title, _end_of_life(cells.options, labels), blocks)


def _method(evaluation: "Evaluation", seen: int) -> tuple[str, list[Text]]:
    """What was scored, and how. The model was trained on `seen` of the cells."""
    protocol, forecasters = evaluation.metrics["eval"], list(dict.fromkeys(evaluation.forecasters.values()))
    unit = cell_labels(evaluation.cells).unit
    capped = f"Lives are capped at {protocol['horizon']:g} {unit}."
    if not forecasters:
        return "A table of forecasts", [Text(f"The scores are fair only if its maker never saw these cells. {capped}")]
    grid = f"Forecasts start every {protocol['every']:g} {unit} along each life, from the readings so far. {capped}"
    name = forecasters[0].model.name
    if "fold" in evaluation.forecasts:
        folds = f"In each of {len(forecasters)} folds, a new model was trained without the cells that it is scored on."
        return name, [Text(f"{folds} {grid}")]
    if seen:
        flattered = f"The model was trained on {seen:,} of these cells: their forecasts are in-sample, and flatter it."
        return name, [Text(flattered, warning=True), Text(grid)]
    return name, [Text(f"The model was trained on no cell with any of these names. {grid}")]


@contextmanager
def _sparing(result: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        message = f"The report could not be made, which does not affect {result}. {type(error).__name__}: {error}"
        warnings.warn(message, RulnetWarning, stacklevel=4)


def _spread(names: Sequence[str], count: int) -> list[str]:
    """So many at even steps, the first and the last among them."""
    return [names[index] for index in np.linspace(0, len(names) - 1, min(count, len(names))).round().astype(int)]


def _by_life(traces: dict[str, Trace]) -> list[str]:
    """The cells with a whole life to show, shortest first; or failing those, all."""
    lived = [name for name, trace in traces.items() if trace.life > trace.cycle[0]]
    return sorted(lived, key=lambda name: traces[name].life) or list(traces)


def _record_columns(traces: Sequence[Trace]) -> list[Column]:
    def column(title: str, values: list[Any]) -> Column:
        return Column.of(title, pd.Series(values))

    return [
        column("Cell", [trace.name for trace in traces]),
        column("Ended at", [trace.life for trace in traces]),
        column("Last reading", [trace.cycle[-1] for trace in traces]),
        column("Readings", [len(trace.cycle) for trace in traces]),
        column("Outliers", [trace.outlier.sum() for trace in traces]),
        column("Rests", [len(trace.rests) for trace in traces]),
    ]


def _settings(forecaster: "Forecaster") -> list[Block]:
    groups = {"model": forecaster.arguments, "optimizer": forecaster.training.get("optimizer", {})}
    settings = {f"{group}.{key}": str(value) for group, own in groups.items() for key, value in own.items()}
    settings["seed"] = str(forecaster.model.seed)
    return [Heading("Settings"), Table([Column("Setting", list(settings)), Column("Value", list(settings.values()))])]


def _counted_cells(count: int, labels: Labels) -> str:
    return counted(count, "simulated cell" if labels.simulated else "cell")


def _end_of_life(options: DataOptions, labels: Labels) -> str:
    if options.threshold is None:
        return ""
    value, kind = Threshold.parse(options.threshold)
    base = "the rating" if kind == "rated" else "the first readings"
    limit = f"{value:g}" if kind == "unit" else f"{100 * value:g}% of {base}"
    readings = "check-ups" if options.eol_on == "checkup" else "readings"
    rule = f"the median of up to {options.eol_window} {readings}" if options.eol_window > 1 else f"single {readings}"
    return f"Life ends when {labels.health} {'falls' if options.sign > 0 else 'rises'} to {limit}, judged on {rule}."
