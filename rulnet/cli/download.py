"""`rulnet download`: the only command that touches the network."""

import os

from rulnet.cli.arguments import parser
from rulnet.cli.terminal import say

_EXAMPLES = """
rulnet download nasa
rulnet download calce --archive CS2_35.zip CS2_36.zip
"""


def main(argv: list[str]) -> None:
    command = parser(
        "download", "Fetch public ageing data into the cache (RULNET_CACHE, else ~/.cache/rulnet).", _EXAMPLES
    )
    command.add_argument("name", choices=("nasa", "calce"), help="the data set")
    source = command.add_mutually_exclusive_group()
    source.add_argument(
        "--archive", nargs="+", action="extend", default=[], metavar="FILE", help="use these files; fetch nothing"
    )
    source.add_argument("--mirror", metavar="URL", help="fetch the same files from this address")
    arguments = command.parse_args(argv)

    from rulnet.data.datasets.download import download
    from rulnet.data.datasets.named import SETS, locate

    for path in download(arguments.name, arguments.archive, arguments.mirror):
        say(f"Wrote {path}")
        if os.environ.get("RULNET_DATA") and not (used := locate(path.name)).samefile(path):
            say(f"While RULNET_DATA is set, {used} is read instead.", error=True)
    say(f"Use it with data={arguments.name}. Please credit {SETS[arguments.name].credit}.")
