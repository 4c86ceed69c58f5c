"""`rulnet download`: the only command that touches the network."""

import os

from rulnet.cli.arguments import parser
from rulnet.cli.terminal import say

_NAMES = "nasa, calce, severson, hust, tju, snl_nmc, isu_ilcc, stroebl, tsinghua, naumann_storage or denso"
_EXAMPLES = """
rulnet download severson
rulnet download calce --archive CS2_35.zip CS2_36.zip
"""


def main(argv: list[str]) -> None:
    command = parser(
        "download", "Fetch public ageing data into the cache (RULNET_CACHE, else ~/.cache/rulnet).", _EXAMPLES
    )
    command.add_argument("name", help=f"the data set: {_NAMES}")
    source = command.add_mutually_exclusive_group()
    source.add_argument(
        "--archive", nargs="+", action="extend", default=[], metavar="FILE", help="nasa or calce from these files"
    )
    source.add_argument("--mirror", metavar="URL", help="fetch the same files from this address")
    arguments = command.parse_args(argv)

    from rulnet.data.datasets.download import download, pinned_files
    from rulnet.data.datasets.named import NAMED, locate

    for path in download(arguments.name, arguments.archive, arguments.mirror):
        say(f"Wrote {path}")
        if os.environ.get("RULNET_DATA") and not (used := locate(path.name)).samefile(path):
            say(f"While RULNET_DATA is set, {used} is read instead.", error=True)
    say(f"Use it with data={arguments.name}. Please credit {NAMED[arguments.name].credit}.")
    if repositories := ", ".join(pinned_files(arguments.name)["repository"].unique()):
        say(f"The files are those of {repositories} on GitHub. docs/datasets.md says whose copies they are.")
