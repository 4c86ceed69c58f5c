"""Calendar and cycle loss under a duty that may change. docs/duty.md states the law."""

from rulnet.models.duty.model import Duty

__all__ = ["Duty"]
