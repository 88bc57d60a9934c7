"""The `pfleak` command. Each subcommand is a module with `configure(parser)` and `run(arguments)`.

The modules import the library inside `run`, so that `--help` and a mistyped option answer at once.
"""

import argparse
import io
import logging
import os
import sys
from collections.abc import Sequence

from pfleak import PfleakError, __version__
from pfleak.cli import (
    balance,
    calibrate,
    compare,
    demo,
    detect,
    evaluate,
    init,
    limits,
    locate,
    monitor,
    reproduce,
    scan,
    simulate,
)
from pfleak.cli.log import logging_to_stderr
from pfleak.cli.options import with_flags

_COMMANDS = (
    demo,
    locate,
    detect,
    monitor,
    scan,
    calibrate,
    balance,
    evaluate,
    simulate,
    init,
    compare,
    limits,
    reproduce,
)
_BAD_INPUT, _INTERRUPTED, _BROKEN_PIPE = 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status: 0 on an answer, leak or not, and 2 on bad input."""
    arguments = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Not every terminal has m³, or the script of every tag name.
        sys.stdout.reconfigure(errors="backslashreplace")
    if argv is None:  # As a program, it says why a first run is slow even where no progress can be drawn.
        logging.getLogger("pfleak.compiling").setLevel(logging.INFO)
    try:
        with logging_to_stderr(getattr(arguments, "verbose", 0)):
            arguments.run(arguments)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        # Or Python would fail again as it flushes on exit.
        if sys.stdout is not None:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except (PfleakError, OSError) as error:
        print(f"pfleak: {with_flags(str(error))}", file=sys.stderr)
        return _BAD_INPUT
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pfleak",
        description="Find leaks in liquid pipelines from pressure and flow records.",
        epilog="Start with: pfleak demo",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"pfleak {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in _COMMANDS:
        name = module.__name__.rpartition(".")[2]
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.configure(command)
        command.set_defaults(run=module.run)
    return parser
