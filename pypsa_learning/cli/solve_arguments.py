"""The arguments of the commands that solve, and the call of `n.optimize` that they stand for."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from pypsa import Network

from pypsa_learning.cli.extra_functionality import loaded_function
from pypsa_learning.cli.pairs import add_pairs_argument, read_pairs
from pypsa_learning.errors import LearningError
from pypsa_learning.model.solver_arguments import require_installed
from pypsa_learning.parameters.files.text import read_text
from pypsa_learning.parameters.files.yaml_text import YAML, load_yaml

_LEARNING_OPTIONS = ("method", "gap", "time_limit", "start", "checkpoint", "outlook", "write_costs")


def add_solve_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--method", help="auto, sequential, global, binary or sos2")
    parser.add_argument("--gap", type=float, help="the target, such as 0.01")
    parser.add_argument("--time-limit", type=float, metavar="SECONDS", help="for each solve")
    parser.add_argument("--start", metavar="SOLVED", help="a network whose plan is tried first")
    parser.add_argument(
        "--outlook", metavar="PATH", help="a solved pathway, to value learning in later periods"
    )
    parser.add_argument("--solver", default="highs", help="any that linopy has (default: highs)")
    add_pairs_argument(
        parser, "--solver-options", "NAME=VALUE", "such as threads=4, or a YAML file of options"
    )
    parser.add_argument(
        "--extra-functionality",
        metavar="FILE.py:FUNCTION",
        help="run this function of (n, snapshots) to add your own constraints",
    )


@contextmanager
def optimize_arguments(n: Network, given: Namespace) -> Iterator[dict[str, Any]]:
    require_installed(given.solver)
    options = {key: getattr(given, key, None) for key in _LEARNING_OPTIONS}
    arguments = {
        "multi_investment_periods": n.has_periods,
        "solver_name": given.solver,
        "learning": {key: value for key, value in options.items() if value is not None},
    }
    if given.solver_options:
        arguments["solver_options"] = _solver_options(given.solver_options)
    with loaded_function(given.extra_functionality) as function:
        yield arguments | ({"extra_functionality": function} if function else {})


def _solver_options(entries: list[str]) -> dict[str, Any]:
    """An option given by name overrides the same one in a file."""
    files = [entry for entry in entries if entry.lower().endswith(YAML)]
    named = [entry for entry in entries if entry not in files]
    options: dict[str, Any] = {}
    for file in files:
        options |= _options_in(Path(file))
    return options | read_pairs(named, str, _option_value, "--solver-options threads=4")


def _options_in(path: Path) -> dict[str, Any]:
    try:
        options = load_yaml(read_text(path, None))
    except LearningError as error:
        raise LearningError(f"{path}: {error}") from None
    if not isinstance(options, dict) or any(isinstance(v, dict | list) for v in options.values()):
        raise LearningError(f"{path} must consist of `option: value` lines. Keep one set in it.")
    return options


def _option_value(text: str) -> Any:
    """Solvers insist on types. HiGHS's "on" and "off" are text."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return {"true": True, "false": False}.get(text.lower(), text)
