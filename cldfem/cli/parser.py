"""The command line, read with the standard library alone."""

import argparse
import difflib
import importlib
import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from cldfem import __version__
from cldfem.cli import options
from cldfem.errors import InputError

COMMANDS = ("invert", "scan", "forward", "observe", "simulate", "calibrate", "fit")

_FILES = (".csv", ".txt", ".tsv", ".xlsx", ".toml")
_DESCRIPTION = "Particle size distributions from chord length distributions. Units: um and s."
_EPILOG = (
    "PETSc options go last, with one dash, or in PETSC_OPTIONS: -ksp_monitor -log_view. "
    "To run in parallel: mpiexec -n N cldfem ..."
)


class _Parser(argparse.ArgumentParser):
    """A parser that raises its refusals, so that only one rank prints them."""

    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, epilog=_EPILOG, **settings)
        # argparse alone takes -1e-3 for a flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see '{self.prog} --help')")


def parse(argv: Sequence[str]) -> tuple[argparse.Namespace, list[str]]:
    """Return the command's arguments and the words that are meant for PETSc.

    Raises:
        InputError: A flag is refused.
        SystemExit: Help or the version has been printed.
    """
    parser, commands = build()
    ours, petsc = options.split(argv)
    if ours and not ours[0].startswith("-") and ours[0] not in commands:
        close = difflib.get_close_matches(ours[0].lower(), commands, 1, 0.5)
        hint = f"did you mean {close[0]}?" if close else f"the commands are {', '.join(commands)}"
        parser.error(f"unknown command {ours[0]!r}; {hint}")
    command = next((commands[word] for word in ours if word in commands), parser)
    _refuse_mistyped(command, ours, petsc)
    try:
        args = parser.parse_args(ours if argv else ["--help"])
    except InputError as error:
        raise InputError(f"{error}{_swallowed_file(command, ours, petsc)}") from None
    for name, value in itertools.pairwise(petsc):
        # PETSc would fail on rank 0 alone, before it can raise an exception.
        if name.startswith("-options_file") and not Path(value).is_file():
            raise InputError(f"{name} {value}: no such file")
    flags = importlib.import_module(f"cldfem.cli.flags.{args.command}")
    if hasattr(flags, "check"):
        flags.check(args)
    return args, petsc


def build() -> tuple[_Parser, dict[str, _Parser]]:
    """Return the parser, and that of each command."""
    parser = _Parser(prog="cldfem", description=_DESCRIPTION)
    parser.add_argument("--version", action="version", version=f"cldfem {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name in COMMANDS:
        flags = importlib.import_module(f"cldfem.cli.flags.{name}")
        command = commands.add_parser(name, help=flags.HELP, description=flags.HELP)
        flags.add_arguments(command)
        output = command.add_argument_group("output")
        output.add_argument(
            "--out",
            type=Path,
            default=Path("results"),
            metavar="DIR",
            help="folder for the result files (default: results)",
        )
        output.add_argument("--no-plot", action="store_true", help="do not draw report.png")
    return parser, dict(commands.choices)


def _refuse_mistyped(command: _Parser, ours: list[str], petsc: list[str]) -> None:
    """Refuse an unknown flag, and one of ours with one dash, which PETSc would take and ignore."""
    known = list(command._option_string_actions)
    suspects = [word for word in ours if re.match(r"--\w", word)]
    suspects += [word for word in petsc if options.is_name(word) and not options.is_known(word)]
    for word in suspects:
        name = word.partition("=")[0]
        if name in known or name == "--version":
            continue
        stem = name.lstrip("-")
        if options.is_known(f"-{stem}"):
            value = word.partition("=")[2]
            command.error(f"write the PETSc option {word} as '{f'-{stem} {value}'.strip()}'")
        close = difflib.get_close_matches(f"--{stem.lower().replace('_', '-')}", known, 1, 0.75)
        if close:
            command.error(f"unknown flag {name}; did you mean {close[0]}?")
        if name.startswith("--") or "_" not in name:
            command.error(f"unknown flag {name}")


def _swallowed_file(command: _Parser, ours: list[str], petsc: list[str]) -> str:
    """Explain a missing FILE that stood where a value is expected, or one more of a list."""
    for name, value in itertools.pairwise(petsc):
        if value.lower().endswith(_FILES):
            return f". {value} was taken as the value of {name}: put PETSc options last"
    action = None
    for before, word in itertools.pairwise(ours):
        action = command._option_string_actions.get(word, action)
        listed = action and action.nargs in ("+", "*") and before.lower() != "hull"
        if action and listed and word.lower().endswith(_FILES):
            return f". {word} was taken as a value of {action.option_strings[0]}: put FILE first"
    return ""
