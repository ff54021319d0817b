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
from pypsa_learning.cli import fitting, outputs, preparing, solving
from pypsa_learning.cli.arguments import add_study_arguments
from pypsa_learning.compat.pypsa_api import ConsistencyError
from pypsa_learning.errors import LearningError
from pypsa_learning.logs import only_errors
from pypsa_learning.runtime import Signals

# One function adds a command's options. The other runs it and returns the exit code, and its
# docstring is the command's help.
COMMANDS = {
    "expand": (preparing.add_expand_options, preparing.expand),
    "join": (preparing.add_join_options, preparing.join),
    "init": (preparing.add_init_options, preparing.init),
    "check": (add_study_arguments, preparing.check),
    "solve": (solving.add_solve_options, solving.solve),
    "sweep": (solving.add_sweep_options, solving.sweep),
    "fit": (fitting.add_fit_options, fitting.fit),
    "demo": (solving.add_demo_options, solving.demo),
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command that the arguments name, or else `sys.argv`, and return its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # What the console's encoding lacks is shown as an escape, as on the standard error.
        sys.stdout.reconfigure(errors="backslashreplace")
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


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "pypsa-learning",
        description="Endogenous technology learning for PyPSA networks.",
        epilog=outputs.HELP,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=__version__)
    choices = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, (add_options, run) in COMMANDS.items():
        own = choices.add_parser(name, help=run.__doc__, description=run.__doc__)
        add_options(own)
        own.add_argument("--verbose", "-v", action="store_true", help="show PyPSA's log too")
        own.set_defaults(run=run)
    return parser


@contextmanager
def _log(verbose: bool) -> Iterator[None]:
    """Show our log on the standard error, and PyPSA's and linopy's too if `verbose`."""
    logging.basicConfig(level=logging.INFO, format="%(levelname)s: %(message)s")
    quietened = () if verbose else ("pypsa", "linopy")
    with only_errors(*quietened), warnings.catch_warnings():
        if not verbose:
            warnings.simplefilter("ignore", FutureWarning)
        yield
