"""The arguments that several commands share, and how their values are read.

Arguments of the form KEY=VALUE.

The arguments that name a network and its learning parameters, and how they are read.

The user's own constraints, from `--extra-functionality FILE.py:FUNCTION`.

The arguments of the commands that solve, and the call of `n.optimize` that they stand for.

What the commands `expand` and `join` have in common.
"""

from __future__ import annotations

import inspect
import sys
import traceback
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

from pypsa import Network

from pypsa_learning.accessor import LearningAccessor
from pypsa_learning.cli.outputs import add_output_argument, write
from pypsa_learning.errors import LearningError, suggestion
from pypsa_learning.model.solver_session import require_installed
from pypsa_learning.parameters.files.text import YAML, load_yaml, read_text
from pypsa_learning.pathways.join import read_network

Key = TypeVar("Key")
Value = TypeVar("Value")


def add_pairs_argument(parser: ArgumentParser, flag: str, form: str, meaning: str) -> None:
    parser.add_argument(flag, nargs="+", action="extend", default=[], metavar=form, help=meaning)


def read_pairs(
    entries: Iterable[str],
    read_key: Callable[[str], Key],
    read_value: Callable[[str], Value],
    example: str,
) -> dict[Key, Value]:
    """Both readers raise ValueError for what they cannot read."""
    pairs: dict[Key, Value] = {}
    for entry in entries:
        left, _, right = entry.partition("=")
        try:
            if not (left and right):
                raise ValueError(entry)
            key, value = read_key(left), read_value(right)
        except ValueError:
            raise LearningError(f"{entry!r} cannot be read. Write it as in {example}.") from None
        if key in pairs:
            raise LearningError(f"{left!r} is given twice. Give each once, as in {example}.")
        pairs[key] = value
    return pairs


def add_network_argument(parser: ArgumentParser) -> None:
    parser.add_argument("network", type=Path, metavar="NETWORK", help="a netCDF file or CSV folder")


def add_text_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="of ambiguous tables")
    parser.add_argument("--encoding", help="of text files that are not UTF-8")


def add_study_arguments(parser: ArgumentParser) -> None:
    add_network_argument(parser)
    parser.add_argument(
        "--learning",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help="technologies or world paths in YAML, CSV or Excel; may be repeated",
    )
    parser.add_argument("--unit", default="MW", help="the network's unit of capacity (default: MW)")
    add_text_arguments(parser)
    parser.add_argument("--previous", type=Path, help="the solved network before this, in a chain")
    parser.add_argument("--year", type=int, help="the planning horizon of a one-period network")


def read_study(given: Namespace) -> Network:
    """The network, with the technologies of the previous one and of the parameter files."""
    n = read_network(given.network)
    learning = LearningAccessor(n)
    if given.previous:
        learning.continue_from(read_network(given.previous), year=given.year)
    elif given.year is not None:
        learning.year = given.year
    for path in given.learning:
        learning.read(path, unit=given.unit, decimal=given.decimal, encoding=given.encoding)
    if learning.technologies.empty:
        raise LearningError(
            "The network has no technologies. Pass --learning FILE; the command `init` writes one."
        )
    return n


_MODULE = "_extra_functionality"


@contextmanager
def loaded_function(reference: str | None) -> Iterator[Callable[..., Any] | None]:
    """The function named. While it is in use, an error in its file counts as bad input."""
    if reference is None:
        yield None
        return
    path, name = _split(reference)
    # As under `python FILE.py`, the file can import its neighbours.
    folder = str(path.parent)
    sys.path.insert(0, folder)
    try:
        yield _function(_run_file(path), name, path)
    except (Exception, SystemExit) as error:
        line = _line_in(path, error)
        if line is None:
            raise
        raise LearningError(
            f"{path.name}, line {line}: {type(error).__name__}: {error}. Correct that file."
        ) from error
    finally:
        if folder in sys.path:
            sys.path.remove(folder)


def _split(reference: str) -> tuple[Path, str]:
    file, _, name = reference.rpartition(":")
    if not file or not name.isidentifier():
        raise LearningError(
            f"--extra-functionality {reference}: name a file and a function in it, as in "
            "constraints.py:add_constraints."
        )
    if not Path(file).is_file():
        raise LearningError(f"--extra-functionality: there is no file {file}. Check the path.")
    return Path(file).resolve(), name


def _run_file(path: Path) -> ModuleType:
    """The module is not left importable, so a sweep sends its code to the workers, not its name."""
    try:
        code = compile(path.read_bytes(), path, "exec", dont_inherit=True)
    except (SyntaxError, ValueError) as error:
        raise LearningError(f"{path.name} is not Python: {error}. Correct that file.") from None
    module = sys.modules[_MODULE] = ModuleType(_MODULE)
    module.__file__ = str(path)
    try:
        exec(code, vars(module))
    finally:
        del sys.modules[_MODULE]
    return module


def _function(module: ModuleType, name: str, path: Path) -> Callable[..., Any]:
    function = getattr(module, name, None)
    if not callable(function):
        known = [key for key, value in vars(module).items() if inspect.isfunction(value)]
        raise LearningError(f"{path.name} has no function {name!r}. {suggestion(name, known)}")
    try:
        inspect.signature(function).bind("n", "snapshots")
    except TypeError as error:
        raise LearningError(
            f"{name} in {path.name} must take (n, snapshots), as PyPSA calls it ({error}). "
            "Wrap it in a function that does."
        ) from None
    return function


def _line_in(path: Path, error: BaseException) -> int | None:
    frames = traceback.extract_tb(error.__traceback__)
    return next((f.lineno for f in reversed(frames) if f.filename == str(path)), None)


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


def add_pathway_arguments(parser: ArgumentParser) -> None:
    add_output_argument(parser)
    parser.add_argument(
        "--discount-rate", type=float, metavar="RATE", help="of the period weights (default: 0.02)"
    )
    add_pairs_argument(
        parser, "--lifetimes", "[CARRIER=]YEARS", "of new assets without a finite lifetime"
    )
    add_pairs_argument(parser, "--co2-limits", "YEAR=CAP", "yearly caps; linear between years")


def pathway_arguments(given: Namespace) -> dict[str, Any]:
    """Those that were given; the others keep the function's defaults."""
    arguments = {
        "discount_rate": given.discount_rate,
        "lifetimes": _lifetimes(given.lifetimes),
        "co2_limits": read_pairs(given.co2_limits, int, float, "--co2-limits 2030=40e6") or None,
    }
    return {key: value for key, value in arguments.items() if value is not None}


def write_pathway(path: Path, pathway: Network) -> None:
    write(path, pathway.export_to_netcdf)
    print(f"{path} has the periods {', '.join(map(str, pathway.periods))}.")


def _lifetimes(entries: list[str]) -> float | dict[str, float] | None:
    example = "--lifetimes 25, or --lifetimes solar=30 battery=20"
    if len(entries) != 1 or "=" in entries[0]:
        return read_pairs(entries, str, float, example) or None
    try:
        return float(entries[0])
    except ValueError:
        raise LearningError(f"{entries[0]!r} is no lifetime. Write it as in {example}.") from None
