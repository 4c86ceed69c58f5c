"""The command line. Each command is a module with `main(argv)`, imported only when it is run."""

import importlib
import logging
import os
import sys
import warnings
from typing import Any

from rulnet.addresses import withholding
from rulnet.errors import RulnetError, RulnetWarning, unknown
from rulnet.version import __version__
from rulnet.wording import worded_for

_PURPOSE = "How long will a cell last, or a population, or a cell under a duty? And how sure are we?"
_COMMANDS = {
    "predict": "remaining life of every cell in some files",
    "lifetime": "life of the whole population, from a running test",
    "project": "capacity in the years to come, under a stated duty",
    "inspect": "what was understood from some files",
    "serve": "answer requests for forecasts over HTTP",
    "train": "fit a model on your cells",
    "evaluate": "backtest a model on held-out cells; sweep with -m",
    "compare": "which of some scored runs is best, and how surely",
    "reproduce": "a paper's experiment, beside its printed results",
    "download": "fetch a public set of aged cells",
}
_EXAMPLES = """\
examples:
  rulnet predict cells.csv --threshold 80% --rated-ah 2 --horizon 200
  rulnet train data=files data.path=aged.csv data.threshold=1.4 hydra.run.dir=run
  rulnet predict cells.csv --checkpoint run/model.ckpt --report report.html
  rulnet lifetime test.csv --threshold 80% --by supplier --target 1000
  rulnet project test.csv --duty depot.csv --threshold 80% --years 10

`rulnet COMMAND --help` says more."""


def main(argv: list[str] | None = None) -> int:
    with withholding(sys.argv[1:] if argv is None else argv) as words:
        return _run(words)


def _run(words: list[str]) -> int:
    if words[:1] == ["--version"]:
        print(f"rulnet {__version__}")
        return 0
    if not words or words[0] in ("-h", "--help"):
        listed = "\n".join(f"  {name:<11}{text}" for name, text in _COMMANDS.items())
        print(f"usage: rulnet COMMAND ...\n\n{_PURPOSE}\n\n{listed}\n")
        print(_EXAMPLES)
        return 0
    try:
        if words[0] not in _COMMANDS:
            raise unknown("command", words[0], _COMMANDS)
        with warnings.catch_warnings(), worded_for("flags"):
            speak_to_stderr()
            importlib.import_module(f"rulnet.cli.{words[0]}").main(words[1:])
    except RulnetError as error:
        return _fail(f"error: {error}", 2)
    except KeyboardInterrupt as interrupt:
        return _fail(" ".join(["Interrupted.", *map(str, interrupt.args)]), 130)
    except BrokenPipeError:  # as in `rulnet predict ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        return _fail(f"error: {error}", 1)
    return 0


def _fail(message: str, code: int) -> int:
    from rulnet.cli.terminal import say

    say(message, error=True)
    return code


class _Progress(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _fail(record.getMessage(), 0)


def speak_to_stderr(progress: bool = True) -> None:
    """Print rulnet's `progress`, and its warnings without their source lines."""
    log = logging.getLogger("rulnet")
    log.handlers, log.propagate = [_Progress()], False
    log.setLevel(logging.INFO if progress else logging.WARNING)

    said: set[str] = set()

    def show(message: Any, category: type[Warning], filename: str, lineno: int, *_: Any, **__: Any) -> None:
        ours = issubclass(category, RulnetWarning)
        if str(message) in said:  # the table, the report and the terminal may each meet the same doubt
            return
        said.add(str(message))
        log.warning("warning: %s", message if ours else warnings.formatwarning(message, category, filename, lineno))

    warnings.showwarning = show
