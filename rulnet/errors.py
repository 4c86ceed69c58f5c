"""What rulnet raises and warns with when the cause lies in its input."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class RulnetError(ValueError):
    """A mistake that the user can mend. The message names the cause and the cure."""


class DivergedError(RulnetError):
    """A fit whose objective or weights stopped being finite."""


class RulnetWarning(UserWarning):
    """The work went on, but the user should know."""


def unknown(kind: str, given: object, known: Iterable[str]) -> RulnetError:
    """The error for a name that is not among the `known` ones, with the nearest spelling."""
    names = list(known)
    near = difflib.get_close_matches(str(given), names, n=1)
    hint = f" Did you mean '{near[0]}'?" if near else ""
    listed = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
    return RulnetError(f"Unknown {kind} '{given}'.{hint}" + (f" Choose from: {listed}." if names else ""))


@contextmanager
def needing(extra: str) -> Iterator[None]:
    """Around the imports of an optional `extra`."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise RulnetError(
            f"{error.name} is not installed. Run `pip install 'rulnet[{extra}]'`, or in the checkout "
            f"`scripts/install {extra}`."
        ) from None
