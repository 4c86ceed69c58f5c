"""Who may ask: without a token, only this machine's programs; with one, whoever has it."""

import ipaddress
import re
import secrets
import socket
from collections.abc import Mapping
from typing import Any

from fastapi import HTTPException

from rulnet.errors import RulnetError

TOKEN_VARIABLE = "RULNET_TOKEN"
_HOST = re.compile(r"(?:https?://)?(?:\[(?P<six>[^]]*)\]|(?P<name>[^:]*))(?::\d*)?")


def allowed_address(host: str, port: int, token: str | None) -> tuple[socket.AddressFamily, Any]:
    """What `host` resolves to, which is what is checked and then bound."""
    if not 0 <= port < 2**16:
        raise RulnetError(f"The port must be a number up to 65535, not {port}.")
    try:
        found = socket.getaddrinfo(host.strip("[]"), port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        raise RulnetError(f"Cannot listen on '{host}': it is no address or name of this machine.") from error
    family, *_, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    if not token and not _is_loopback(str(address[0])):
        raise RulnetError(
            f"Other machines could reach {host}, so it needs a token. Set the environment variable {TOKEN_VARIABLE} "
            "to a long random text, or leave out --host."
        )
    return family, address


def check_token(token: str, given: str | None) -> None:
    if not secrets.compare_digest(token.encode(), (given or "").encode()):
        message = "The token is missing or wrong. Send the header `Authorization: Bearer TOKEN`."
        raise HTTPException(401, message, {"WWW-Authenticate": "Bearer"})


def check_local(headers: Mapping[str, str]) -> None:
    """A web page can have a browser call loopback, even under the page's own name. These two headers give it away."""
    for header in ("host", "origin"):
        found = _HOST.fullmatch(headers.get(header, "localhost").lower())
        if not (found and _is_loopback(found["six"] or found["name"] or "")):
            message = f"The {header} is not this machine. To serve under another name, set {TOKEN_VARIABLE}."
            raise HTTPException(403, message)


def _is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False
