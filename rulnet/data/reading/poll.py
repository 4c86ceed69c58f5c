"""What the reader decides for all cells together. Each such decision must go through a `Poll`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

Evidence = TypeVar("Evidence")
Verdict = TypeVar("Verdict")
#: A function of a module, from the evidence of each part of a fleet to the verdict on all of it.
Rule = Callable[[Sequence[Any]], Any]


@dataclass(frozen=True)
class Poll:
    """One process holds the only part. On a cluster, a part that went by another verdict than the fleet's is redone."""

    #: The fleet's, as far as they are known.
    verdicts: Mapping[Rule, Any] = field(default_factory=dict)
    #: From a cell's name to a key of its place among the fleet's cells. The only part needs none.
    place: Callable[[str], Any] = str
    #: This part's evidence, and the verdict that it went by.
    votes: dict[Rule, tuple[Any, Any]] = field(default_factory=dict)

    def decide(self, rule: Callable[[Sequence[Evidence]], Verdict], evidence: Evidence) -> Verdict:
        verdict = self.verdicts[rule] if rule in self.verdicts else rule([evidence])
        self.votes[rule] = evidence, verdict
        return verdict
