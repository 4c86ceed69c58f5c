"""`rulnet train`."""

import logging
from collections.abc import Mapping
from functools import partial, update_wrapper
from typing import Any

from omegaconf import DictConfig

from rulnet.cli import hydra_app
from rulnet.cli.job import Job
from rulnet.cli.score_text import crps_text
from rulnet.cli.terminal import say
from rulnet.data.cells import Cells
from rulnet.data.copies import without_copies
from rulnet.data.tensors import to_fleet
from rulnet.errors import RulnetError
from rulnet.evaluation.evaluate import score_forecaster
from rulnet.evaluation.splits import training_part
from rulnet.forecasting.forecaster import Forecaster
from rulnet.report import input_gains
from rulnet.storage import outputs, table_kinds
from rulnet.storage.tables import write_table
from rulnet.storage.writing import write_json
from rulnet.training import board
from rulnet.training.fit import fit_cells, fit_settings, pretrain, save_in_run
from rulnet.training.monitoring import Watch

log = logging.getLogger("rulnet")


def main(argv: list[str]) -> None:
    task = update_wrapper(partial(train, command=hydra_app.command_identity(argv)), train)
    hydra_app.run("train", task, hydra_app.with_earlier_folder("train", argv))


def train(config: DictConfig, command: list[str]) -> None:
    with Job.of(config, ("stream",)) as job:
        recipe, stream, resume = job.recipe, job.config["stream"], job.config["resume"]
        protocol = job.protocol  # a mistake there should not wait for the end of the fit
        cells = None if stream else job.cells()
        held_out = None if cells is None else job.held_out(cells)
        training = None if cells is None else _training_cells(job, cells, held_out)
        if training is not None:
            kind = "simulated cells" if training.simulated else "cells"
            log.info("Training %s on %d %s.", job.model_name, len(training), kind)
        is_recorded = resume and (job.folder / "command.json").exists()  # a refused resume must not rename the run
        if job.hardware.leads and not is_recorded:
            write_json(job.folder / "command.json", outputs.COMMAND, command)
        watch = Watch(job.folder, recipe.monitoring)
        try:
            if training is None:
                forecaster = pretrain(stream, recipe, watch, resume)
            else:
                tested = None if held_out is None else (held_out, protocol)
                forecaster = fit_cells(training, recipe, watch, resume, job.config["impedance"], tested)
        except KeyboardInterrupt:
            raise KeyboardInterrupt("The same command with resume=true goes on from last.ckpt.") from None
        except RulnetError:
            if job.hardware.leads and not (job.folder / "last.ckpt").exists():
                (job.folder / "command.json").unlink(missing_ok=True)
            raise
        if not job.hardware.leads:
            return
        save_in_run(forecaster, job.shown_folder, resume)
        for name in ("forecasts.csv", "report.html"):  # an earlier model's
            (job.folder / name).unlink(missing_ok=True)
        job.record()
        _document(job, watch, forecaster, training, held_out)
        say(f"Saved {job.shown_folder / 'model.ckpt'}")


def _training_cells(job: Job, cells: Cells, held_out: Cells | None) -> Cells:
    """A copy of a cell that is `held_out` must not be among them."""
    training = training_part(job.training_cells(cells))
    distinct = set(without_copies(cells, preferred=set(held_out.names if held_out else ())).names)
    return training if distinct.issuperset(training.names) else training.select(distinct.intersection(training.names))


def _document(job: Job, watch: Watch, forecaster: Forecaster, training: Cells | None, held_out: Cells | None) -> None:
    """The metrics, the loggers' last entries and the report."""
    metrics: dict[str, Any] = {"model": forecaster.model.name, "arguments": forecaster.arguments, **forecaster.training}
    scores = {"validation": forecaster.training.get("validation", {})}
    tested = None
    if training is not None and forecaster.capacity_map:
        training = forecaster.capacity_map.in_place_of(training, job.config["impedance"])
    if held_out is not None:
        job.warn_of_seen(held_out)
        try:
            tested = score_forecaster(forecaster, held_out, job.protocol, job.config["impedance"])
            job.note_settings(tested)
            scores["test"] = metrics["test"] = tested.metrics
            write_table(tested.forecasts, job.folder / "forecasts.csv", table_kinds.SCORED_FORECASTS)
        except RulnetError as error:
            log.warning("warning: the test cells could not be scored. %s", error)
    write_json(job.folder / "metrics.json", outputs.METRICS, metrics)
    figures = {}
    if job.config["report"]:
        from rulnet.report.run_reports import write_training_report

        figures = write_training_report(forecaster, training, tested, job.folder)
    board.log_run(watch.loggers, job.config | fit_settings(forecaster), scores)
    if job.uses_tensorboard:
        _fill_board(job, forecaster, training, figures)
    _say_scores("validation", scores["validation"])
    if tested is not None:
        for name, found in tested.metrics.get("by_split", {"test": tested.metrics}).items():
            _say_scores(name, found)
    if said := input_gains.in_words(forecaster.training):
        log.info("%s", said)


def _fill_board(job: Job, forecaster: Forecaster, training: Cells | None, figures: Mapping[str, Any]) -> None:
    with board.opened(job.folder) as writer:
        if training is not None:
            names = forecaster.training["cells"]
            three = training.select(names[:: max(len(names) // 3, 1)][:3])
            sample = to_fleet(three, inputs=forecaster.inputs.only(forecaster.model.reads))
            board.log_traces(writer, forecaster.model, sample.to(forecaster.device))
        for name, figure in figures.items():
            writer.add_figure(name, figure)


def _say_scores(name: str, found: dict[str, Any]) -> None:
    if found.get("cover90") is None:
        return
    where = "its own training cells" if found.get("held_out") is False else f"held-out {name} cells"
    if "caveat" in found:  # a coverage of the early failures would be taken for that of the survivors
        say(f"On the failed ones among {where}: CRPS {found['crps_failed']:.3g}. {found['caveat']}", error=True)
    else:
        held = f"the 90% interval held {found['cover90']:.0%} of true lives"
        say(f"On {where}: CRPS {crps_text(found)}, and {held}.", error=True)
