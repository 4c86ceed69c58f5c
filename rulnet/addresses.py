"""A database's address, and keeping its password out of all that is printed or stored.

The command line swaps each address for one without its password before any command sees it, and only the driver gets
the whole. An address that is not understood may hold a password anywhere, so none of it is shown.
"""

import json
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from urllib.parse import quote, unquote_to_bytes

from rulnet.errors import RulnetError

#: The withheld addresses, by how they are shown. The environment reaches a sweep's workers, and none of its files.
_WITHHELD = "RULNET_WITHHELD_ADDRESSES"
#: A URL, also once `Path` has taken a slash out of it; or libpq's other form, `host=db password=x`.
_ADDRESS = re.compile(r"(?is)[\w+:]{2,}://|[\w+:]{2,}:/.*(@|password=)|\w+\s*=.*\spassword\s*=|password\s*=")
_POSTGRESQL = re.compile(r"(?i)postgres(?:ql)?(?:\+\w+)?://")
#: Only one of libpq's own keywords starts a parameter, so that a password may hold `?`, `&` and `=`.
_PARAMETER = re.compile(
    r"(?i)[?&](host|hostaddr|port|dbname|user|password|passfile|options|service|connect_timeout|client_encoding"
    r"|application_name|channel_binding|target_session_attrs|load_balance_hosts|tcp_user_timeout"
    r"|(?:ssl|gss|krb|keepalives|require|oauth_)\w*)="
)
_HOST = r"(?:[\w.%-]*|\[[\w:.%]+\])(?::\d+)?"
_PLACE = re.compile(rf"{_HOST}(?:,{_HOST})*(?:/[^/?&=:]*)?")
_SECRET = re.compile("(?i)password|secret")
#: These addresses are not of readings, and go whole to Optuna and to the downloader.
_OPENED_BY_OTHERS = {"hydra.sweeper.storage", "--mirror"}
_USER_ALONE = re.compile(rf"[\w+]+://[\w.-]+:?@{_PLACE.pattern}")
_KEY = re.compile(r"[-+~]*[\w.-]+=")
_FROM_ENVIRONMENT = re.compile(r"\$\{oc\.env:\w+\}")


def is_address(given: object) -> bool:
    return bool(_ADDRESS.match(str(given)))


def is_postgresql(given: object) -> bool:
    return bool(_POSTGRESQL.match(str(given)))


def shown(given: object) -> str:
    """A path as it is, and an address without its password."""
    text = str(given)
    if parts := _parts(text):
        user, _, place, parameters = parts
        return _joined(user, "", place, [pair for pair in parameters if not _SECRET.search(pair[0])])
    if not is_address(text) or text.startswith("sqlite:") or not (is_postgresql(text) or re.search("[@=]", text)):
        return text
    scheme = re.match(r"[\w+]+(?=:)", text)
    return f"{scheme[0] if scheme else 'postgresql'}://..."


def for_libpq(address: str) -> str:
    """The whole address, so encoded that the driver takes no piece of a password for something that it may name."""
    address = _withheld().get(address, address)
    if not (parts := _parts(address)):
        raise RulnetError(
            "Cannot read the database's address, which is not shown since it may hold a password. Write it as "
            "postgresql://USER@HOST:PORT/NAME, and put the password in the environment variable PGPASSWORD."
        )
    user, password, place, parameters = parts
    usual = [("client_encoding", "UTF8"), ("connect_timeout", "20")]  # a later value wins
    encoded = [(key, _encoded(value)) for key, value in (*usual, *parameters)]
    return _joined(_encoded(user), _encoded(password), place, encoded)


@contextmanager
def withholding(words: Iterable[str]) -> Iterator[list[str]]:
    """Yield a command's `words` without their passwords, which `for_libpq` puts back within this block."""
    before, kept = os.environ.get(_WITHHELD), _withheld()
    safe = [
        word if {previous, word.partition("=")[0]} & _OPENED_BY_OTHERS else _without_passwords(word, kept)
        for previous, word in pairwise(["", *words])
    ]
    if kept:
        os.environ[_WITHHELD] = json.dumps(kept)
    try:
        yield safe
    finally:
        os.environ.pop(_WITHHELD, None)
        if before is not None:
            os.environ[_WITHHELD] = before


def _withheld() -> dict[str, str]:
    return json.loads(os.environ.get(_WITHHELD, "{}"))


def _without_passwords(word: str, kept: dict[str, str]) -> str:
    """The addresses may follow a flag or a key, in quotes, in a list or as a sweep."""
    key = found[0] if (found := _KEY.match(word)) and not is_address(word) else ""
    value = word.removeprefix(key)
    listed = value.startswith("[") and value.endswith("]")
    items = re.split(r""",\s*(?=['"]?[\w+]+://)""", value[1:-1] if listed else value)
    safe = []
    for item in items:
        mark = item[0] if len(item) > 1 and item[0] == item[-1] in "'\"" else ""
        whole = item[len(mark) : len(item) - len(mark)]
        if has_password(whole):
            kept[shown(whole)] = whole
            item = mark + shown(whole) + mark
        safe.append(item)
    return word if safe == items else key + ("[{}]" if listed else "{}").format(",".join(safe))


def has_password(text: str) -> bool:
    """Whether the text holds one itself. `${oc.env:NAME}` only tells Hydra where to find it."""
    text = _FROM_ENVIRONMENT.sub("", text)
    if parts := _parts(text):
        return bool(parts[1]) or any(value and _SECRET.search(key) for key, value in parts[3])
    return shown(text) != text and not _USER_ALONE.fullmatch(text)


def _parts(address: str) -> tuple[str, str, str, list[tuple[str, str]]] | None:
    """The user, the password, the hosts with the database's name, and the parameters; None if they are unclear."""
    if not (scheme := _POSTGRESQL.match(address)) or "%00" in address or "\0" in address:
        return None
    head, *pairs = _PARAMETER.split(address[scheme.end() :])
    who, _, place = head.rpartition("@")
    user, _, password = who.partition(":")
    parameters = list(zip(map(str.lower, pairs[::2]), pairs[1::2], strict=True))
    # An `@` behind a parameter may close a password, or be part of a value.
    is_ambiguous = re.search(r"\?\w+=", who) or any(
        "@" in value and key != "user" and not _SECRET.search(key) for key, value in parameters
    )
    return None if is_ambiguous or "/" in user or not _PLACE.fullmatch(place) else (user, password, place, parameters)


def _joined(user: str, password: str, place: str, parameters: list[tuple[str, str]]) -> str:
    who = f"{user}:{password}@" if password else f"{user}@" if user else ""
    return f"postgresql://{who}{place}" + "?" * bool(parameters) + "&".join(map("=".join, parameters))


def _encoded(text: str) -> str:
    return quote(unquote_to_bytes(os.fsencode(text)), safe="")
