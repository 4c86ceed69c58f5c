"""The manual's commands and code run, page by page in order, on small simulated files."""

import io
import re
import shlex
import sqlite3
import subprocess
import sys
from contextlib import closing, redirect_stderr, redirect_stdout
from datetime import date
from pathlib import Path

import pytest

import rulnet
from rulnet.cli import main
from tests.models.contract import simulated_table, training_table
from tests.models.inputs import stressed_cells

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md")), *(ROOT / "checkpoints").glob("*.md")]
ADDING = ROOT / "docs" / "adding-a-model.md"
TUTORIAL = ROOT / "docs" / "tutorial.md"
DATE = r"\d{4}-\d\d-\d\d"
FIGURE = rf"((?<![\w.])(?:{DATE}|\d+(?:,\d{{3}})*(?:\.\d+)?))"  # the digits in a name are not one


def blocks(page, *languages):
    found = re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    return [(language, text) for language, text in found if language in languages]


def commands(text):
    lines = [shlex.split(line, comments=True) for line in text.replace("\\\n", " ").splitlines()]
    return [words[1:] for words in lines if words[:1] in (["rulnet"], ["scripts/run"])]


def shortened(words):
    """The same command on the small files, and with less of whatever takes minutes."""
    if words[0] == "reproduce":
        return None if words[1] != "tang2014" else [*words, "--quick"]  # each paper has a test of its own
    if words[0] == "download":
        return None  # it is tested against a local server
    if words[0] not in ("train", "evaluate"):
        return words
    added = ["validation_folds=0", "report=false", "eval.folds=2"]
    if any(word.startswith("search=") for word in words):
        added += ["hydra.sweeper.n_trials=1", "model.members=4"]
    if "experiment=pretrain" in words:
        added += ["optimizer.steps=1"]
    if "model=lstm" in words or "start_from=pre/model.ckpt" in words:
        added += ["optimizer.steps=1"] * ("experiment=pretrain" not in words)
    if "model=particle" in words:
        added += ["optimizer.steps=1", "model.particles=128"]
    if "launcher=joblib" in words:
        added += ["workers=1"]
    keys = {word.partition("=")[0] for word in added}
    return [word for word in words if word.partition("=")[0] not in keys] + added


def is_near(shown, printed):
    """Whether two figures differ by no more than another processor's rounding could make them."""
    if re.fullmatch(DATE, shown):
        return abs(date.fromisoformat(shown) - date.fromisoformat(printed)).days <= 1
    shown, printed = (float(figure.replace(",", "")) for figure in (shown, printed))
    return printed == pytest.approx(shown, rel=0.03, abs=1 if shown >= 10 else 0.01)


def shows(shown, printed):
    """Whether the `printed` text has the words that are `shown`, and nearly its figures. `...` stands for any text."""
    parts = re.split(FIGURE, " ".join(shown.split()))
    wording = FIGURE.join(re.escape(words).replace(re.escape("..."), ".*?") for words in parts[::2])
    found = re.fullmatch(wording, " ".join(printed.split()))
    return bool(found) and all(map(is_near, parts[1::2], found.groups()))


def on_the_terminal(words):
    """Both streams of a command, in the order of writing, without the progress bars that it erases."""
    with redirect_stdout(io.StringIO()) as terminal, redirect_stderr(terminal):
        code = main(words)
    assert code == 0, terminal.getvalue()
    return "\n".join(line.rpartition("\r")[2] for line in terminal.getvalue().split("\n"))


@pytest.fixture(scope="module")
def trained():
    return rulnet.fit(training_table(), threshold=1.6, validation_folds=0)


@pytest.fixture
def files(tmp_path):
    aged, young = training_table(), simulated_table([85, 100], 1, "new").query("cycle <= 40")
    aged.to_csv(tmp_path / "aged.csv", index=False)
    young.to_csv(tmp_path / "cells.csv", index=False)
    with closing(sqlite3.connect(tmp_path / "fleet.db")) as connection:
        aged.to_sql("readings", connection, index=False)
    checks = {"cell": aged.cell, "week": aged.cycle, "resistance": 2.5 - aged.capacity_ah}
    aged[[]].assign(**checks).to_csv(tmp_path / "checks.csv", index=False)
    (tmp_path / "CS2_35").mkdir()
    young.to_csv(tmp_path / "CS2_35" / "cells.csv", index=False)
    (tmp_path / "tests").mkdir()
    young.to_excel(tmp_path / "tests" / "cells.xlsx", index=False)
    (tmp_path / "packs.csv").write_text("cell,pack\nnew0,A\nnew1,A\n")
    (tmp_path / "plan.csv").write_text("cycle,hours\n50,336\n")


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if page not in (ADDING, TUTORIAL) and blocks(page, "console", "python")],
    ids=lambda page: page.name,
)
@pytest.mark.filterwarnings("ignore::rulnet.RulnetWarning")
def test_a_page_runs(page, command, files, tmp_path, request):
    shown = "".join(text for _, text in blocks(page, "console"))
    if "--checkpoint run/model.ckpt" in shown and "hydra.run.dir=run" not in shown:
        request.getfixturevalue("trained").save(tmp_path / "run" / "model.ckpt")
    names = {"__name__": "manual"}
    for language, text in blocks(page, "console", "python"):
        if re.search(r"""(data=|name=["'])(nasa|calce|severson)""", text):
            request.getfixturevalue("real_data")
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
        for words in filter(None, map(shortened, commands(text) if language == "console" else [])):
            assert command(*words)


@pytest.mark.filterwarnings("always::rulnet.RulnetWarning")
def test_the_tutorial_shows_what_its_commands_print(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "100")
    (_, making), *steps = blocks(TUTORIAL, "python", "console", "text")
    exec(making, {})
    for (_, typed), (_, shown) in zip(steps[::2], steps[1::2], strict=True):
        (words,) = commands(typed)
        if words[0] == "train":  # these change nothing that is printed: a fit on 18 lives keeps none of its steps
            words += ["optimizer.steps=0", "logger=none", "report=false"]
        printed = on_the_terminal(words)
        assert shows(shown, printed), printed


def test_the_page_on_duties_shows_what_its_command_prints():
    (_, typed), (_, shown) = blocks(ROOT / "docs" / "duty.md", "console", "text")
    printed = on_the_terminal(*commands(typed))
    assert shows(shown, printed), printed


@pytest.mark.parametrize(
    ("printed", "agrees"),
    [
        ("a_1 met  1,460 0.012 2025-03-01\nb_2 rest\nend", True),
        ("a_1 missed 1,450 0 2025-02-28 b_2 end", False),
        ("a_2 met 1,450 0.01 2025-02-28 b_2 end", False),
        ("a_1 met 1,550 0.01 2025-02-28 b_2 end", False),
        ("a_1 met 1,450 0.05 2025-02-28 b_2 end", False),
        ("a_1 met 1,450 0.01 2025-03-28 b_2 end", False),
        ("a_1 met 1,450 0.01 2025-02-28 b_2 end and more", False),
    ],
)
def test_only_rounding_may_differ_from_what_is_shown(printed, agrees):
    assert shows("a_1 met 1,450 0.01 2025-02-28\n...\nend", printed) == agrees


def test_the_readme_gives_the_accuracy_pages_figures():
    table = re.search(r"^\| You have .*\n.*\n((?:\|.*\n)+)", (ROOT / "README.md").read_text(), re.MULTILINE)
    for row in table[1].splitlines():
        assert row.removesuffix("|") in (ROOT / "docs" / "accuracy.md").read_text("utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r'(?:\]\(|src=")(?!https?:)([^)#"]*)(?:#([^)]+))?', page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.+)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.filterwarnings("ignore::rulnet.RulnetWarning")
def test_an_outside_model_goes_from_a_file_to_a_comparison_with_fleetnet(command, files, tmp_path, monkeypatch):
    (_, module), (_, scoring), (_, forecasting), *_ = blocks(ADDING, "python", "console")
    (tmp_path / "steady.py").write_text(module)
    monkeypatch.setattr(sys, "path", [*sys.path])
    *fits, compare = commands(scoring)
    for words in fits:
        command(*shortened(words), "optimizer.steps=2", "logger=none")
    assert sorted(line.split()[0] for line in command(*compare).splitlines()[1:3]) == ["fleetnet", "steady"]
    assert "steady is the mean of 2 runs" in command.err
    monkeypatch.setenv(*re.search(r"export (\w+)=(\S+)", forecasting).groups())
    assert "new1" in command(*commands(forecasting)[0])
    del sys.modules["steady"]


@pytest.mark.slow
def test_a_new_model_passes_the_shared_tests(tmp_path, monkeypatch):
    module, test, reader, _ = (text for _, text in blocks(ADDING, "python"))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "steady.py").write_text(module)
    # The second model inherits the first, and is the one that the tests of inputs can tell something about.
    (tmp_path / "swelling.py").write_text(reader)
    inputs_test = 'class TestSwelling(ModelContract):\n    model = "swelling"\n'
    (tmp_path / "test_steady.py").write_text(f"import steady, swelling\n{test}\n{inputs_test}")
    words = ["-m", "pytest", "-q", "-o", f"pythonpath={shlex.quote(str(ROOT))} .", "test_steady.py"]
    words += ["-k", "not Swelling or inputs"]
    subprocess.run([sys.executable, *words], check=True)


def test_a_new_signal_reaches_a_new_model(tmp_path):
    steady, _, swelling, use = (text for _, text in blocks(ADDING, "python"))
    aged, new = (stressed_cells(30, seed) for seed in (0, 1))
    for cells in (aged, new):
        cells.table["thickness_mm"] = 6 + 0.5 * cells.table["stress"]
    names = {"aged": aged.table, "young": new.table.query("cycle <= 120")}
    exec(steady + swelling.replace("from steady import Steady", "") + use, names)
    assert names["model"].model.effects.item() < 0
    names["model"].save(tmp_path / "model.ckpt")
    loaded = rulnet.load(tmp_path / "model.ckpt")
    assert (loaded.predict(names["young"]).quantile(0.5) == names["forecast"].quantile(0.5)).all()
    thicker = names["young"].assign(thickness_mm=names["young"]["thickness_mm"] + 1)
    assert (loaded.predict(thicker).quantile(0.5) < names["forecast"].quantile(0.5)).all()


def test_an_outside_model_registers_through_its_entry_point(command, files, tmp_path, monkeypatch):
    module = blocks(ADDING, "python")[0][1].replace('"steady"', '"outside"')
    (tmp_path / "my_models.py").write_text(module)
    (tmp_path / "my_models-1.dist-info").mkdir()
    (tmp_path / "my_models-1.dist-info" / "METADATA").write_text("Name: my-models\nVersion: 1\n")
    (tmp_path / "my_models-1.dist-info" / "entry_points.txt").write_text(
        "[rulnet.models]\noutside = my_models:Steady\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    command("train", "model=outside", "model.points=49", "validation_folds=0", "report=false", "hydra.run.dir=run")
    assert rulnet.load("run/model.ckpt").model.points == 49
