"""Solve a network with learning, and write it with its results."""

from __future__ import annotations

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

from pypsa import Network

from pypsa_learning.accessor import LearningAccessor
from pypsa_learning.cli.arguments import (
    add_solve_arguments,
    add_study_arguments,
    optimize_arguments,
    read_study,
)
from pypsa_learning.cli.outputs import (
    INTERRUPTED,
    NETCDF,
    NO_PLAN,
    SHORT_OF_TARGET,
    SUCCESS,
    add_output_argument,
    as_text,
    check_output,
    write,
)
from pypsa_learning.errors import LearningError
from pypsa_learning.model.site_limits import check_limits_are_built


def add_arguments(parser: ArgumentParser) -> None:
    add_study_arguments(parser)
    add_output_argument(parser)
    add_solve_arguments(parser)
    parser.add_argument("--checkpoint", metavar="FILE", help="save progress here, and resume it")
    parser.add_argument(
        "--write-costs",
        action="store_true",
        default=None,
        help="put the costs paid into capital_cost, for scripts that use plain PyPSA",
    )
    way = parser.add_mutually_exclusive_group()
    way.add_argument("--myopic", action="store_true", help="solve each period without foresight")
    way.add_argument(
        "--by-period", action="store_true", help="keep foresight, but hold one period at a time"
    )
    parser.add_argument(
        "--window", type=int, metavar="PERIODS", help="how far --by-period looks ahead"
    )
    parser.add_argument("--strict", action="store_true", help="exit with 3 short of the target")


def run(given: Namespace) -> int:
    check_output(given.output, NETCDF)
    if given.window is not None and not given.by_period:
        raise LearningError("--window belongs to --by-period. Add that, or leave it out.")
    n = read_study(given)
    learning = LearningAccessor(n)
    optimize: Callable[..., Any] = learning.optimize_myopic if given.myopic else n.optimize
    if given.by_period:
        optimize = partial(learning.optimize_by_period, given.window)
    with optimize_arguments(n, given) as arguments:
        if not (given.myopic or learning.members["extendable"].any()):
            arguments["extra_functionality"] = _checking_limits(
                arguments.get("extra_functionality")
            )
        status, condition = optimize(**arguments)
    if status != "ok":
        print(f"pypsa-learning: no plan ({condition}); nothing was written.", file=sys.stderr)
        return NO_PLAN
    write(given.output, n.export_to_netcdf)
    report = learning.report
    print(as_text(learning.results.iloc[:, :4]), report or "Nothing could learn.", sep="\n\n")
    if report and report.interrupted:
        return INTERRUPTED
    return SHORT_OF_TARGET if given.strict and condition != "optimal" else SUCCESS


def _checking_limits(own: Callable[..., Any] | None) -> Callable[..., None]:
    """Where nothing can learn, plain PyPSA solves, and would drop a limit that it does not know."""

    def extra_functionality(n: Network, snapshots: Any) -> None:
        if own:
            own(n, snapshots)
        check_limits_are_built(n)

    return extra_functionality
