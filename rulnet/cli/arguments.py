"""What the argparse commands share."""

import argparse
from collections.abc import Collection
from dataclasses import fields
from typing import Any, NoReturn

from rulnet.data.options import DataOptions
from rulnet.errors import RulnetError
from rulnet.wording import flag


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise RulnetError(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")


def parser(command: str, description: str, examples: str | list[str] | tuple[str, ...]) -> argparse.ArgumentParser:
    """A parser whose help ends with `examples`, one to a line, and whose errors are one line long."""
    lines = examples.strip().splitlines() if isinstance(examples, str) else examples
    return _Parser(
        prog=f"rulnet {command}",
        description=description,
        epilog="examples:\n" + "\n".join(f"  {line.strip()}" for line in lines),
        formatter_class=lambda prog: argparse.RawDescriptionHelpFormatter(prog, max_help_position=30),
        allow_abbrev=False,  # an abbreviation that works today would break when a flag is added
    )


def add_data_options(
    group: "argparse._ActionsContainer", only: Collection[str] | None = None, without: Collection[str] = ()
) -> None:
    """Give a `group` of a command's flags all the data options, or `only` some, or all `without` some."""
    for option in fields(DataOptions):
        if option.name in without or (only is not None and option.name not in only):
            continue
        text, kind = option.metadata["help"].replace("%", "%%"), option.metadata["type"]
        if kind is bool:
            name = flag(f"no_{option.name}" if option.default else option.name)
            group.add_argument(name, dest=option.name, action="store_const", const=not option.default, help=text)
        else:
            group.add_argument(flag(option.name), type=kind, metavar="X", help=text)


def add_query(group: "argparse._ActionsContainer") -> None:
    group.add_argument("--query", metavar="SQL", help="read this SELECT's rows; FILE is SQLite's, or postgresql://...")


def data_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The data options that were given, and any query."""
    given = {name: getattr(arguments, name, None) for name in (*(own.name for own in fields(DataOptions)), "query")}
    return {name: value for name, value in given.items() if value is not None}
