"""`last.ckpt`: all that an interrupted run needs to end as an unbroken one would."""

import logging
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rulnet.errors import RulnetError
from rulnet.storage.archive import read_archive, write_archive

log = logging.getLogger("rulnet")
_KIND, _VERSION = "resume state", 2


@dataclass
class Run:
    """A run folder, and how far its fit has come."""

    folder: Path
    identity: dict[str, Any]  # what must be the same for a run to go on
    validation: dict[str, Any] | None = None
    stop_at: int | None = None  # the number of steps that early stopping chose
    step: int = 0
    is_over: bool = False  # whether a callback ended the fit at that step
    #: Lightning's checkpoint: the weights, and the state of the optimizer, scheduler, gradient scaler and callbacks.
    state: dict[str, Any] | None = None
    saved_at: float = field(default_factory=time.monotonic)

    @property
    def path(self) -> Path:
        return self.folder / "last.ckpt"

    def save(self) -> None:
        kept = ("identity", "validation", "stop_at", "step", "is_over", "state")
        write_archive(self.path, _KIND, _VERSION, {name: getattr(self, name) for name in kept})
        self.saved_at = time.monotonic()

    def differences(self, identity: dict[str, Any]) -> str:
        """In words, the parts of another run's `identity` that are not this one's. Empty if there are none."""
        return " and ".join(key for key, value in self.identity.items() if identity.get(key) != value)

    def afresh(self) -> "Run":
        """Put aside the state of an unfinished run here, in case `resume=true` was only forgotten."""
        model = self.folder / "model.ckpt"
        if self.path.exists() and not (model.exists() and model.stat().st_mtime >= self.path.stat().st_mtime):
            kept = self.path.replace(self.folder / "interrupted.ckpt")
            log.warning("warning: starting afresh. To resume the unfinished run instead, rename %s to last.ckpt.", kept)
        return self

    def resumed(self) -> "Run":
        if not self.path.exists():
            log.info("There is no %s to resume from, so the fit starts at step 0.", self.path)
            return self
        version, saved = read_archive(self.path, _KIND, _VERSION)
        if version < _VERSION:
            raise RulnetError(
                f"An earlier rulnet began the fit in {self.folder}. Finish it with that one, or leave out resume=true."
            )
        if changed := self.differences(saved["identity"]):
            raise RulnetError(
                f"Cannot resume {self.folder}: this command differs from that run's in its {changed}. "
                "Repeat the first command with resume=true, or choose another hydra.run.dir."
            )
        log.info("Resuming from %s at step %d.", self.path, saved["step"])
        return Run(self.folder, **saved)


def model_state(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """The model's own `state_dict`, from a checkpoint of Lightning's."""
    return {key.removeprefix("model."): value for key, value in checkpoint["state_dict"].items()}
