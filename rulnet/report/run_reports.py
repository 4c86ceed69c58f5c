"""The pictures and pages of fits and evaluations."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rulnet.data.cells import Cells
from rulnet.errors import RulnetWarning
from rulnet.evaluation.result import Evaluation, unscored_failures
from rulnet.forecasting.forecaster import Forecaster
from rulnet.forecasting.training_record import TrainingRecord
from rulnet.report import input_gains, score_tables, trust
from rulnet.report.content import Trace
from rulnet.report.examples import as_scored, with_examples
from rulnet.report.explorer import TOP_ROWS, explorer
from rulnet.report.page import Block, Column, Facts, Heading, Picture, Table, Text, write_page
from rulnet.report.titles import counted_cells, end_of_life, files_read, model_used, situation_in_words
from rulnet.report.tracing import cell_labels, record_traces, with_inputs_of
from rulnet.storage import outputs
from rulnet.storage.writing import writing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PANELS = 6
_TRAINING_EXAMPLES = 3
_MOST_EXAMPLES = 500  # of an evaluation's cells


def write_training_report(
    forecaster: Forecaster, training: Cells | None, tested: Evaluation | None, folder: Path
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
    forecaster: Forecaster, training: Cells, tested: Evaluation | None, folder: Path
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
        said += trust.about_unscored(unscored_failures(tested), scores["eval"], labels)
        guide = "The model never saw these cells."
    facts += [(figure, f"{text}, {where}") for figure, text in score_tables.score_facts(scores, labels)]
    names = [*examples, *(name for name in traces if name not in examples)]
    pictures = traces | with_inputs_of({name: traces[name] for name in names[:TOP_ROWS]}, shown, forecaster.inputs)
    guide += " The first rows have a forecast from part of the way along their lives."
    columns = _record_columns([traces[name] for name in names])
    blocks: list[Block] = [
        Facts(facts),
        Heading("How far to trust this model"),
        *said,
        *trust.about_reading(training.notes, training.dropped),
        *_what_mattered(record),
        explorer(
            "Training cells" if tested is None else "Test cells", "examples first", columns, pictures, labels, guide
        ),
        *_settings(forecaster),
    ]
    title = f"{forecaster.model.name}, trained on {counted_cells(len(record['cells']), labels)}"
    sources = [model_used(forecaster.model.name, record), files_read(training.files)]
    write_page(folder / "report.html", title, end_of_life(training.options, labels), blocks, sources)
    figure = cell_figure([traces[name] for name in _spread(examples, _TRAINING_EXAMPLES)], labels, kind)
    return {"forecasts/in_sample" if tested is None else "forecasts/test": figure}


def _what_mattered(record: TrainingRecord) -> list[Block]:
    if not (method := input_gains.method_in_words(record)):
        return []
    if not (gains := record["input_gains"]):
        return [Heading("What mattered"), Text(method)]
    columns = [Column("Input", list(gains)), Column.of("Gain", pd.Series(gains), input_gains.shown)]
    return [Heading("What mattered"), Text(f"{method} {input_gains.CAVEAT}"), Table(columns)]


def write_evaluation_report(evaluation: Evaluation, folder: Path) -> None:
    """Write the figures as PNG files, and `report.html`. A fault here is only a warning: the scores are saved."""
    with _sparing("the scores"):
        _evaluation_report(evaluation, folder)


def _evaluation_report(evaluation: Evaluation, folder: Path) -> None:
    from rulnet.report.cell_figure import cell_figure
    from rulnet.report.score_figures import calibration_figure, condition_figure, life_figure, rul_figure
    from rulnet.report.style import png

    def saved(name: str, figure: "Figure", caption: str = "") -> Picture:
        picture = Picture(png(figure), caption)
        with writing(folder / f"{name}.png", outputs.PICTURE) as scratch:
            scratch.write_bytes(picture.png)
        return picture

    metrics, forecasts, labels = evaluation.metrics, evaluation.forecasts, cell_labels(evaluation.cells)
    horizon = metrics["eval"]["horizon"]
    scores = score_tables.cell_scores(forecasts, horizon)
    names, cells = list(scores.index), evaluation.cells.select(scores.index)
    failed = list(scores.index[~scores["censored"]])
    panels = _spread(failed or names, _PANELS)
    forecasters = {name: evaluation.forecasters.get(name) for name in (*panels, *names[:_MOST_EXAMPLES])}
    traces = as_scored(record_traces(cells), cells, {name: own for name, own in forecasters.items() if own}, evaluation)
    models = dict.fromkeys(evaluation.forecasters.values())
    seen = len({name for own in models for name in own.training.get("cells", ())}.intersection(names))
    labels, (subject, method) = replace(labels, in_sample=seen > 0), _method(evaluation, seen)

    saved("capacity", cell_figure([traces[name] for name in panels], labels))
    which = "Each cell" if len(panels) == len(names) else f"{len(panels)} cells, from the worst CRPS to the best"
    blocks: list[Block] = [
        *trust.about_calibration(metrics),
        Facts([*score_tables.score_facts(metrics, labels), (f"{metrics['forecasts']:,}", "forecasts scored")]),
        *trust.about_unscored(unscored_failures(evaluation), metrics["eval"], labels),
        Heading("How far to trust this model"),
        *method,
        *trust.about_scores(metrics, "cell", labels),
        *trust.about_reading(cells.notes, evaluation.cells.dropped),
        Heading("Forecasts against the truth"),
    ]
    if metrics["eval"]["at"] is not None and failed:
        blocks.append(saved("lives", life_figure(forecasts, labels, horizon), "Failed cells only."))
    else:
        blocks.append(saved("rul", rul_figure(forecasts, panels, labels, horizon), f"{which}."))
    if failed:
        caption = "Failed cells only. Honest forecasts follow the dashed lines."
        blocks.append(saved("calibration", calibration_figure(forecasts, labels, horizon), caption))
    blocks += [Heading("Scores"), score_tables.metric_table(metrics, labels)]
    if test_sets := metrics.get("by_split"):
        blocks += [Heading("By test set"), score_tables.group_table(test_sets, "test set")]
    if groups := metrics.get("by_condition"):
        picture = saved("conditions", condition_figure(groups, labels), "Scores under each condition.")
        blocks += [Heading("By condition"), picture, score_tables.group_table(groups, "condition")]
    guide = score_tables.LOWER_BOUND if score_tables.has_running_cells(metrics) else ""
    blocks.append(explorer("Cells", "worst forecast first", score_tables.cell_columns(scores), traces, labels, guide))
    title = f"{subject}, scored on {counted_cells(len(names), labels)}"
    if (situation := metrics["eval"]["situation"]) != "aged":
        title += f" in the situation {situation}"
    sources = [model_used(own.model.name, own.training) for own in models if own.training and len(models) == 1]
    sources.append(files_read(cells.files))
    write_page(folder / "report.html", title, end_of_life(cells.options, labels), blocks, sources)


def _method(evaluation: Evaluation, seen: int) -> tuple[str, list[Text]]:
    """What was scored, and how. The model was trained on `seen` of the cells."""
    protocol, forecasters = evaluation.metrics["eval"], list(dict.fromkeys(evaluation.forecasters.values()))
    unit = cell_labels(evaluation.cells).unit
    capped = f"Lives are capped at {protocol['horizon']:g} {unit}."
    if protocol["life_column"] is not None:
        capped += f" The true lives are those of the column {protocol['life_column']}, wherever it states one."
    if not forecasters:
        return "A table of forecasts", [Text(f"The scores are fair only if its maker never saw these cells. {capped}")]
    name, situation = forecasters[0].model.name, Text(situation_in_words(protocol))
    if protocol["situation"] == "running":
        return name, [situation, Text(capped)]
    where = f"at {protocol['at']:g} {unit}" if protocol["at"] else f"every {protocol['every']:g} {unit} along each life"
    starts = f"Forecasts start {where}, from the readings so far. {capped}"
    if seen:
        flattered = f"The model was trained on {seen:,} of these cells: their forecasts are in-sample, and flatter it."
        return name, [Text(flattered, warning=True), situation, Text(starts)]
    if "fold" not in evaluation.forecasts:
        trained = "The model was trained on no cell with any of these names."
    elif "split" in evaluation.forecasts:
        trained = "The model was trained on cells that the split marks train, and is scored on the others."
    else:
        trained = (
            f"In each of {len(forecasters)} folds, a new model was trained without the cells that it is scored on."
        )
    return name, [situation, Text(f"{trained} {starts}")]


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


def _settings(forecaster: Forecaster) -> list[Block]:
    groups = {"model": forecaster.arguments, "optimizer": forecaster.training.get("optimizer", {})}
    settings = {f"{group}.{key}": str(value) for group, own in groups.items() for key, value in own.items()}
    settings["seed"] = str(forecaster.model.seed)
    return [Heading("Settings"), Table([Column("Setting", list(settings)), Column("Value", list(settings.values()))])]
