"""`rulnet serve`."""

import argparse
import math
import os
import re
import socket

from rulnet.cli.arguments import add_data_options, data_options, parser
from rulnet.cli.terminal import say
from rulnet.errors import RulnetError, needing
from rulnet.forecasting.forecaster import load, untrained

_EXAMPLES = """
rulnet serve --threshold 80% --rated-ah 2
RULNET_TOKEN=... rulnet serve --checkpoint run/model.ckpt --host 0.0.0.0
curl --data-binary @cells.csv 'http://127.0.0.1:8000/forecast?horizon=200'
"""
_NOT_OF_A_SERVICE = ("cell_table", "voltage_curves", "cell_per", "split_column", "strict", "cache")


def _arguments(argv: list[str]) -> argparse.Namespace:
    command = parser("serve", "Answer POST /forecast with the table of `rulnet predict`.", _EXAMPLES)
    command.usage = "%(prog)s [--threshold X | --checkpoint FILE] [options]"
    add = command.add_argument
    add("--checkpoint", metavar="FILE", help="a trained model.ckpt (default: the shipped weights)")
    add_data_options(command, only=("threshold", "rated_ah"))
    add("--host", default="127.0.0.1", help="any but loopback needs RULNET_TOKEN (default: %(default)s)")
    add("--port", type=int, default=8000, metavar="N", help="0 takes a free one (default: %(default)s)")
    add("--max-mb", type=float, default=20, metavar="N", help="the largest body, in megabytes (default: %(default)s)")
    add("--device", default="cpu", metavar="NAME", help="cpu (default) or cuda")
    reading = command.add_argument_group("reading the data, unless a request says otherwise")
    add_data_options(reading, without=("threshold", "rated_ah", *_NOT_OF_A_SERVICE))
    return command.parse_args(argv)


def main(argv: list[str]) -> None:
    given = _arguments(argv)
    with needing("serve"):
        import uvicorn

        from rulnet.service.access import TOKEN_VARIABLE, allowed_address
        from rulnet.service.app import make_app

    token = os.environ.get(TOKEN_VARIABLE, "").strip() or None
    if token and not re.fullmatch("[!-~]+", token):
        raise RulnetError(f"{TOKEN_VARIABLE} must be ASCII without spaces, since it travels in a header.")
    if not 0 < given.max_mb < math.inf:
        raise RulnetError(f"--max-mb must be a positive number, not {given.max_mb}.")
    family, address = allowed_address(given.host, given.port, token)
    forecaster = load(given.checkpoint, given.device) if given.checkpoint else untrained(device=given.device)
    options = data_options(given)
    has_threshold = forecaster.options.updated(**options).threshold is not None or forecaster.has_no_threshold
    app = make_app(forecaster, options, token, round(given.max_mb * 1e6))

    try:
        listener = socket.create_server(address, family=family)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise RulnetError(f"Cannot listen on port {given.port} of {given.host}: {reason}. Choose another.") from error
    with listener:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # or each answer waits 40 ms behind its headers
        host, port = listener.getsockname()[:2]
        url = f"http://[{host}]:{port}" if family == socket.AF_INET6 else f"http://{host}:{port}"
        if not has_threshold:
            say("Without --threshold or --checkpoint, each request must give a threshold.", error=True)
        say(f"Serving {forecaster.model.name} on {url}, described at {url}/docs. Ctrl-C stops it.", error=True)
        uvicorn.Server(uvicorn.Config(app, log_level="warning")).run([listener])
