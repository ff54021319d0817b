"""The commands that solve: `solve`, `sweep` and `demo`."""

from __future__ import annotations

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr
from pypsa import Network

import pypsa_learning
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
    PICTURES,
    SHORT_OF_TARGET,
    SUCCESS,
    add_output_argument,
    as_text,
    check_output,
    write,
    write_picture,
    write_sweep,
)
from pypsa_learning.compat.pypsa_api import option
from pypsa_learning.errors import LearningError
from pypsa_learning.examples import europe
from pypsa_learning.model.site_limits import check_limits_are_built
from pypsa_learning.parameters.files.values import Reading
from pypsa_learning.results.report import percent


def add_solve_options(parser: ArgumentParser) -> None:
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
    way.add_argument(
        "--market", action="store_true", help="build as investors would who take prices as given"
    )
    parser.add_argument(
        "--window", type=int, metavar="PERIODS", help="how far --by-period looks ahead"
    )
    parser.add_argument("--strict", action="store_true", help="exit with 3 short of the target")


def solve(given: Namespace) -> int:
    """Solve a network with learning, and write it with its results."""
    check_output(given.output, NETCDF)
    if given.window is not None and not given.by_period:
        raise LearningError("--window belongs to --by-period. Add that, or leave it out.")
    n = read_study(given)
    learning = LearningAccessor(n)
    with optimize_arguments(n, given) as arguments:
        if not (given.myopic or learning.members["extendable"].any()):
            arguments["extra_functionality"] = _checking_limits(
                arguments.get("extra_functionality")
            )
        status, condition = _way_to_solve(n, given)(**arguments)
    if status != "ok":
        print(f"pypsa-learning: no plan ({condition}); nothing was written.", file=sys.stderr)
        return NO_PLAN
    write(given.output, n.export_to_netcdf)
    report = learning.report
    print(as_text(learning.results.iloc[:, :4]), report or "Nothing could learn.", sep="\n\n")
    if report and report.interrupted:
        return INTERRUPTED
    return SHORT_OF_TARGET if given.strict and condition != "optimal" else SUCCESS


def _way_to_solve(n: Network, given: Namespace) -> Callable[..., Any]:
    learning = LearningAccessor(n)
    if given.by_period:
        return partial(learning.optimize_by_period, given.window)
    if given.market:
        return learning.optimize_market
    return learning.optimize_myopic if given.myopic else n.optimize


def _checking_limits(own: Callable[..., Any] | None) -> Callable[..., None]:
    """The user's `extra_functionality`, if any, followed by a check that all limits are built.

    Where nothing can learn, plain PyPSA solves, and would drop a limit that it does not know.
    """

    def extra_functionality(n: Network, snapshots: Any) -> None:
        if own:
            own(n, snapshots)
        check_limits_are_built(n)

    return extra_functionality


def add_sweep_options(parser: ArgumentParser) -> None:
    add_study_arguments(parser)
    add_output_argument(parser)
    add_solve_arguments(parser)
    parser.add_argument(
        "--vary",
        action="append",
        required=True,
        metavar="TECHNOLOGY.PARAMETER=VALUES",
        help="such as solar.learning_rate=0.1,0.2,0.3; with --samples, low,high",
    )
    parser.add_argument("--samples", type=int, help="draw this many cases in place of a grid")
    parser.add_argument("--seed", type=int, default=0, help="of the sample")
    parser.add_argument("--workers", type=int, help="local processes (default: one a core)")
    parser.add_argument("--scheduler", help="the address of a dask scheduler to use in their place")
    parser.add_argument("--folder", type=Path, help="save finished cases here, and resume them")
    parser.add_argument("--plot", type=Path, help="save a picture of where the plan tips")
    parser.add_argument("--regret", action="store_true", help="price each plan in the other cases")
    parser.add_argument(
        "--regret-plot", type=Path, metavar="PLOT", help="the same, and save its heat map"
    )


def sweep(given: Namespace) -> int:
    """Solve for many values of the learning parameters, and write one dataset."""
    check_output(given.output, NETCDF)
    check_output(given.plot, PICTURES)
    check_output(given.regret_plot, PICTURES)
    n, cases = read_study(given), _cases(given)
    settings = {key: getattr(given, key) for key in ("samples", "seed", "workers", "folder")}
    settings["regret"] = given.regret or given.regret_plot is not None
    with optimize_arguments(n, given) as arguments, _client(given.scheduler) as client:
        dataset = pypsa_learning.sweep(n, cases, client=client, **settings, **arguments)
    write_sweep(given.output, dataset)
    if "built" in dataset:
        if given.plot:
            write_picture(given.plot, pypsa_learning.plot_sweep(dataset, unit=given.unit).figure)
        if given.regret_plot:
            write_picture(given.regret_plot, pypsa_learning.plot_regret(dataset).figure)
    print(_summary(dataset))
    return NO_PLAN if (dataset["error"] != "").any() else SUCCESS


def _summary(dataset: xr.Dataset) -> str:
    table = dataset[["objective", "gap", "condition"]].to_dataframe()
    if "regret" not in dataset:
        return as_text(table)
    table["worst_regret"] = dataset["worst_regret"].to_numpy()
    safest = int(dataset["least_regret_plan"])
    verdict = f"The plan of case {safest} has the least worst regret."
    return f"{as_text(table)}\n\n{verdict if safest >= 0 else 'No plan fits every case.'}"


def _cases(given: Namespace) -> dict[str, list[Any]]:
    reading, cases = Reading(given.unit, "."), {}
    for entry in given.vary:
        key, _, values = entry.rpartition("=")
        if not key or key in cases:
            raise LearningError(
                f"--vary {entry}: give each parameter once, as solar.floor=0.1,0.2."
            )
        cases[key] = [reading.value(key.rpartition(".")[2], value) for value in values.split(",")]
    return cases


def _client(scheduler: str | None) -> Any:
    if scheduler is None:
        return nullcontext()
    try:
        from distributed import Client
    except ImportError:
        raise LearningError(
            "--scheduler needs dask. Install the package's `cluster` extra."
        ) from None
    return Client(scheduler)


def add_demo_options(parser: ArgumentParser) -> None:
    parser.add_argument("--plot", type=Path, help="save the comparison as a picture")


def demo(given: Namespace) -> int:
    """Compare plans with and without learning on the built-in European example."""
    check_output(given.plot, PICTURES)
    learning = LearningAccessor(europe(learning=True))
    # PyPSA 1.0 lacks both this option and its argument.
    can_choose = option("params.optimize.include_objective_constant", "absent") != "absent"
    table = learning.compare(**({"include_objective_constant": False} if can_choose else {}))
    if given.plot:
        write_picture(given.plot, learning.plot.comparison(table))
    gap = percent(table.loc["foresight", "gap"])
    print(
        "\nGermany, France, Britain, Italy and Spain, 2020 to 2050, with generated weather\n",
        _in_round_units(table).to_string(float_format="{:,.1f}".format),
        f"\nThe plan with foresight is proven within {gap} of the optimum.",
        sep="\n",
    )
    return SUCCESS


def _in_round_units(table: pd.DataFrame) -> pd.DataFrame:
    built = table.filter(like="new_capacity").rename(columns=lambda c: f"New {c.split()[1]} (GW)")
    costs = {
        "Cost on the exact curves (bn EUR)": table["objective"] / 1e9,
        "Extra cost (bn EUR)": table["extra_cost"] / 1e9,
        "Extra cost (%)": 100 * table["relative_extra_cost"],
    }
    return pd.concat([pd.DataFrame(costs), built / 1e3], axis=1).T.rename_axis(columns=None)
