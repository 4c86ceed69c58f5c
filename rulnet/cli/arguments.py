"""What the argparse commands share."""

import argparse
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


def add_data_options(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("reading the data")
    for option in fields(DataOptions):
        text = option.metadata["help"].replace("%", "%%")
        group.add_argument(flag(option.name), type=option.metadata["type"], metavar="X", help=text)


def data_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The data options that were given."""
    given = {option.name: getattr(arguments, option.name) for option in fields(DataOptions)}
    return {name: value for name, value in given.items() if value is not None}
