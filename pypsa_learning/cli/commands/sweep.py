"""Solve for many values of the learning parameters, and write one dataset."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import xarray as xr

import pypsa_learning
from pypsa_learning.cli.arguments import (
    add_solve_arguments,
    add_study_arguments,
    optimize_arguments,
    read_study,
)
from pypsa_learning.cli.outputs import (
    NETCDF,
    NO_PLAN,
    PICTURES,
    SUCCESS,
    add_output_argument,
    as_text,
    check_output,
    write_picture,
    write_sweep,
)
from pypsa_learning.errors import LearningError
from pypsa_learning.parameters.files.values import Reading

_SETTINGS = ("samples", "seed", "workers", "folder")


def add_arguments(parser: ArgumentParser) -> None:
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


def run(given: Namespace) -> int:
    check_output(given.output, NETCDF)
    check_output(given.plot, PICTURES)
    check_output(given.regret_plot, PICTURES)
    n, cases = read_study(given), _cases(given)
    settings = {key: getattr(given, key) for key in _SETTINGS}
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
