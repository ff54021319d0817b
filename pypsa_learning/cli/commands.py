"""What each command does. The docstrings are the help text."""

from __future__ import annotations

import os
import sys
from argparse import Namespace
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.backend_bases import FigureCanvasBase
from pypsa import Network

import pypsa_learning
from pypsa_learning.accessor import LearningAccessor
from pypsa_learning.atomic import atomic_path
from pypsa_learning.cli.template import parameter_template
from pypsa_learning.errors import LearningError
from pypsa_learning.examples import europe
from pypsa_learning.members.input_warnings import input_warnings
from pypsa_learning.network.build import stored_membership
from pypsa_learning.parameters.files.values import Reading
from pypsa_learning.results.report import percent
from pypsa_learning.solvers.through_linopy import has_native_sos

SUCCESS, NO_PLAN, BAD_INPUT, SHORT_OF_TARGET, INTERRUPTED = 0, 1, 2, 3, 130
_PICTURES = tuple(f".{kind}" for kind in FigureCanvasBase.get_supported_filetypes())


def solve(given: Namespace) -> int:
    """Solve a network with learning, and write it with its results."""
    _check_output(given.output, (".nc",))
    n = _study(given)
    learning = LearningAccessor(n)
    run = learning.optimize_myopic if given.myopic else n.optimize
    status, condition = run(**_optimize_arguments(n, given))
    if status != "ok":
        print(f"pypsa-learning: no plan ({condition}); nothing was written.", file=sys.stderr)
        return NO_PLAN
    with atomic_path(given.output) as draft:
        n.export_to_netcdf(draft)
    report = learning.report
    print(_table(learning.results.iloc[:, :4]), report or "Nothing could learn.", sep="\n\n")
    if report and report.interrupted:
        return INTERRUPTED
    return SHORT_OF_TARGET if given.strict and condition != "optimal" else SUCCESS


def check(given: Namespace) -> int:
    """Validate, and show which assets each curve caught and at what cost, without solving."""
    n = _study(given)
    membership = stored_membership(n)
    starts = {(c.name, c.region): (c.initial, c.timeline.reference) for c in membership.curves}
    experience = pd.DataFrame(starts, ["in the model", "with the world"]).T
    print("Members", _table(LearningAccessor(n).members), sep="\n", end="\n\n")
    print("Initial experience", _table(experience), sep="\n", end="\n\n")
    for warning in input_warnings(n, membership):
        print(f"Warning: {warning}")
    print("The learning parameters are valid.")
    return SUCCESS


def init(given: Namespace) -> int:
    """Write a commented parameter file for a network's carriers."""
    if given.output and given.output.exists():
        raise LearningError(f"{given.output} exists already. Choose another name, or delete it.")
    _check_output(given.output, (".yaml", ".yml"))
    text = parameter_template(_network(given.network))
    if given.output is None:
        print(text, end="")
        return SUCCESS
    with atomic_path(given.output) as draft:
        draft.write_text(text, encoding="utf-8")
    return SUCCESS


def demo(given: Namespace) -> int:
    """Compare plans with and without learning on the built-in European example."""
    _check_output(given.plot, _PICTURES)
    n = europe(learning=True)
    table = LearningAccessor(n).compare(include_objective_constant=False)
    built = table.filter(like="new_capacity").rename(columns=lambda c: f"New {c.split()[1]} (GW)")
    costs = {
        "Cost on the exact curves (bn EUR)": table["objective"] / 1e9,
        "Extra cost (bn EUR)": table["extra_cost"] / 1e9,
        "Extra cost (%)": 100 * table["relative_extra_cost"],
    }
    gap = percent(table.loc["foresight", "gap"])
    shown = pd.concat([pd.DataFrame(costs), built / 1e3], axis=1).T.rename_axis(columns=None)
    print(
        "\nGermany, France, Britain, Italy and Spain, 2020 to 2050, with generated weather\n",
        shown.to_string(float_format="{:,.1f}".format),
        f"\nThe plan with foresight is proven within {gap} of the optimum.",
        sep="\n",
    )
    if given.plot:
        _save(LearningAccessor(n).plot.comparison(table), given.plot)
    return SUCCESS


def sweep(given: Namespace) -> int:
    """Solve for many values of the learning parameters, and write one dataset."""
    _check_output(given.output, (".nc",))
    _check_output(given.plot, _PICTURES)
    n, cases = _study(given), _cases(given)
    settings = {key: getattr(given, key) for key in ("samples", "seed", "workers", "folder")}
    with _client(given.scheduler) as client:
        arguments = _optimize_arguments(n, given)
        dataset = pypsa_learning.sweep(n, cases, client=client, **settings, **arguments)
    with atomic_path(given.output) as draft:
        dataset.to_netcdf(draft)
    print(_table(dataset[["objective", "gap", "condition"]].to_dataframe()))
    if given.plot and "built" in dataset:
        _save(pypsa_learning.plot_sweep(dataset, unit=given.unit).figure, given.plot)
    return NO_PLAN if (dataset["error"] != "").any() else SUCCESS


def _network(path: Path) -> Network:
    if not path.exists():
        raise LearningError(f"There is no network at {path}. Check the path.")
    try:
        n = Network(path)
    except Exception as error:  # PyPSA passes on whatever its file readers raise
        reason = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise LearningError(f"{path} is not a PyPSA network ({reason}). Check the file.") from None
    if n.c.buses.static.empty:
        raise LearningError(f"{path} holds no buses. Check that it is a PyPSA network.")
    return n


def _study(given: Namespace) -> Network:
    n = _network(given.network)
    learning = LearningAccessor(n)
    if given.previous:
        learning.continue_from(_network(given.previous), year=given.year)
    elif given.year is not None:
        raise LearningError("--year is for a chain of networks. Add --previous, or leave it out.")
    for path in given.learning:
        learning.read(path, unit=given.unit, decimal=given.decimal, encoding=given.encoding)
    if learning.technologies.empty:
        raise LearningError(
            "The network has no technologies. Pass --learning FILE; the command `init` writes one."
        )
    return n


def _optimize_arguments(n: Network, given: Namespace) -> dict[str, Any]:
    has_native_sos(given.solver)
    options = {key: getattr(given, key) for key in ("method", "gap", "time_limit")}
    return {
        "multi_investment_periods": n.has_periods,
        "solver_name": given.solver,
        "learning": {key: value for key, value in options.items() if value is not None},
    }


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


def _check_output(path: Path | None, suffixes: tuple[str, ...]) -> None:
    """Before the solve, so that no work is lost to a mistyped path."""
    if path is None:
        return
    if path.suffix.lower() not in suffixes or path.is_dir():
        raise LearningError(f"{path} must be a file that ends in {' or '.join(suffixes)}.")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise LearningError(f"The folder {path.parent} cannot be written to. Create it first.")


def _save(figure: Any, path: Path) -> None:
    with atomic_path(path) as draft:
        figure.savefig(draft, dpi=130)


def _table(table: pd.DataFrame) -> str:
    return table.to_string(float_format="{:.6g}".format, na_rep="")
