"""Keeping Lightning's chatter, its errors and its way of exiting from the caller's program."""

import logging
import re
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import Callback
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from rulnet.errors import DivergedError, RulnetError

#: What a user's callback says is shown, and Lightning's account of itself is not.
_LOG_LEVELS = {
    "lightning.pytorch": logging.WARNING,
    "lightning.pytorch.callbacks": logging.INFO,
    "lightning.fabric": logging.WARNING,
    "lightning_utilities": logging.WARNING,
}
#: The warnings that a user could do nothing about.
_IDLE_WARNINGS = (r".*\bLeafSpec\b", "SWA is currently only supported every epoch")
_TERMINATED = 128 + signal.SIGTERM


@contextmanager
def contained() -> Iterator[None]:
    levels = {name: logging.getLogger(name).level for name in _LOG_LEVELS}
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        with warnings.catch_warnings():
            _hush()
            yield
    except SystemExit as error:
        if isinstance(error.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise SystemExit(error.code or _TERMINATED) from None  # Lightning would call a terminated run a success
    except MisconfigurationException as error:
        raise RulnetError(str(error)) from error
    except torch.multiprocessing.ProcessExitedException as error:
        if error.exit_code in (_TERMINATED, -signal.SIGTERM):
            raise SystemExit(_TERMINATED) from None
        raise
    except torch.multiprocessing.ProcessRaisedException as error:
        kind, _, message = str(error).strip().splitlines()[-1].partition(": ")
        if kind.startswith("rulnet.errors.") or kind.endswith(MisconfigurationException.__name__):
            raise (DivergedError if kind.endswith("DivergedError") else RulnetError)(message) from error
        if system := re.match(r"\[Errno (\d+)\] (.*)", message):
            raise OSError(int(system[1]), system[2]) from error
        raise
    finally:
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)
        for number, handler in handlers.items():
            if handler is not None and threading.current_thread() is threading.main_thread():
                signal.signal(number, handler)


def pass_on_sigterm(trainer: Trainer) -> None:
    """To the processes that `trainer` will spawn, which save before they end. Call it within `contained`."""
    launcher = trainer.strategy.launcher
    if launcher is not None and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, lambda number, _: launcher.kill(number))


def _hush() -> None:
    for name, level in _LOG_LEVELS.items():
        logging.getLogger(name).setLevel(level)
    warnings.filterwarnings("ignore", category=PossibleUserWarning)  # hints at settings that a fit has made itself
    for message in _IDLE_WARNINGS:
        warnings.filterwarnings("ignore", message)


class Hushed(Callback):
    """A spawned process inherits no filters. Unpickling this sets them, before Lightning has said anything."""

    def __init__(self, hush: bool = False) -> None:
        if hush:
            _hush()

    def __reduce__(self) -> tuple[type, tuple[bool]]:
        return Hushed, (True,)
