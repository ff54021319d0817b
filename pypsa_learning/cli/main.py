"""The entry point: parse the arguments, set up the log, and turn errors into exit codes."""

from __future__ import annotations

import argparse
import io
import logging
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from pypsa_learning import __version__
from pypsa_learning.cli import outputs
from pypsa_learning.cli.commands import COMMANDS
from pypsa_learning.compat.pypsa_api import ConsistencyError
from pypsa_learning.errors import LearningError
from pypsa_learning.runtime import Signals


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command that the arguments name, or else `sys.argv`, and return its exit code."""
    _print_any_name()
    given = _parser().parse_args(arguments)
    # A job often gets two signals: one from the scheduler, and one that a wrapper passes on.
    with Signals(once=True) as signals:
        try:
            with _log(given.verbose):
                code = int(given.run(given))
            return outputs.INTERRUPTED if signals.heard else code
        except (LearningError, ConsistencyError, OSError) as error:
            print(f"pypsa-learning: {error}", file=sys.stderr)
            return outputs.BAD_INPUT
        except KeyboardInterrupt:
            print("pypsa-learning: interrupted", file=sys.stderr)
            return outputs.INTERRUPTED


def _print_any_name() -> None:
    """What the console's encoding lacks is shown as an escape, as on the standard error."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "pypsa-learning",
        description="Endogenous technology learning for PyPSA networks.",
        epilog=outputs.HELP,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=__version__)
    choices = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, command in COMMANDS.items():
        own = choices.add_parser(name, help=command.run.__doc__, description=command.run.__doc__)
        command.add_options(own)
        own.add_argument("--verbose", "-v", action="store_true", help="show PyPSA's log too")
        own.set_defaults(run=command.run)
    return parser


@contextmanager
def _log(verbose: bool) -> Iterator[None]:
    """Our own log on the standard error, and PyPSA's and linopy's on request."""
    logging.basicConfig(level=logging.INFO, format="%(levelname)s: %(message)s")
    quietened = [] if verbose else [logging.getLogger(name) for name in ("pypsa", "linopy")]
    levels = {logger: logger.level for logger in quietened}
    try:
        for logger in quietened:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            if not verbose:
                warnings.simplefilter("ignore", FutureWarning)
            yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
