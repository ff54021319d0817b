"""The arguments that several commands share, and how their values are read.

They name a network and its learning parameters, say how it is solved, and load the user's own
constraints from `--extra-functionality FILE.py:FUNCTION`.
"""

from __future__ import annotations

import inspect
import logging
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
from pypsa_learning.compat.pypsa_api import read_network
from pypsa_learning.errors import LearningError, suggestion
from pypsa_learning.model.call import require_installed
from pypsa_learning.parameters.files.text import YAML, load_yaml, read_text
from pypsa_learning.parameters.options import Options

logger = logging.getLogger(__name__)

Key = TypeVar("Key")
Value = TypeVar("Value")


def add_pairs_argument(parser: ArgumentParser, flag: str, form: str, meaning: str) -> None:
    """Add a flag that takes entries such as NAME=VALUE, for `read_pairs`."""
    parser.add_argument(flag, nargs="+", action="extend", default=[], metavar=form, help=meaning)


def read_pairs(
    entries: Iterable[str],
    read_key: Callable[[str], Key],
    read_value: Callable[[str], Value],
    example: str,
) -> dict[Key, Value]:
    """The mapping that entries such as NAME=VALUE stand for. An error shows the `example`.

    Both readers raise ValueError for what they cannot read.
    """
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
    """Add the path of the network."""
    parser.add_argument("network", type=Path, metavar="NETWORK", help="a netCDF file or CSV folder")


def add_text_arguments(parser: ArgumentParser) -> None:
    """Add the flags that say how to read a text file."""
    parser.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="of ambiguous tables")
    parser.add_argument("--encoding", help="of text files that are not UTF-8")


def add_study_arguments(parser: ArgumentParser) -> None:
    """Add the arguments that `read_study` reads."""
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


def add_solve_arguments(parser: ArgumentParser) -> None:
    """Add the flags that `optimize_arguments` reads."""
    parser.add_argument("--method", help="auto, sequential, global, binary or sos2")
    parser.add_argument("--gap", type=float, help="the target, such as 0.01")
    parser.add_argument(
        "--absolute-gap", type=float, metavar="COST", help="the target in the objective's units"
    )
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
    """The keywords of `n.optimize` that the arguments stand for, to be used inside the block."""
    require_installed(given.solver)
    for warning in [] if given.extra_functionality else lost_constraints(n):
        logger.warning(warning)
    # A flag that is named like an option of a solve sets that option.
    options = {key: getattr(given, key, None) for key in Options.model_fields}
    arguments = {
        "multi_investment_periods": n.has_periods,
        "solver_name": given.solver,
        "learning": {key: value for key, value in options.items() if value is not None},
    }
    if given.solver_options:
        arguments["solver_options"] = _solver_options(given.solver_options)
    with _loaded_function(given.extra_functionality) as function:
        yield arguments | ({"extra_functionality": function} if function else {})


# By workflow: keys that only its configuration has, and what its solve script always adds.
_WORKFLOWS = {
    "PyPSA-Earth": (
        {"build_shape_options", "augmented_line_connection"},
        "equal sizes of battery chargers and dischargers and of two-way links, the limit on CO2 "
        "sequestration, and in myopic runs the land use of existing plants",
    ),
    "PyPSA-USA": (
        {"model_topology", "pudl_path"},
        "land use by region, equal sizes of two-way links, and with sectors those on heat pumps, "
        "electric cars and fossil generation",
    ),
    "PyPSA-Eur": (
        {"transmission_projects", "pypsa_eur"},
        "equal sizes of battery chargers and dischargers and of two-way links, the sizes of heat "
        "storage, the limit on CO2 sequestration, and the land use of solar and existing plants",
    ),
}


def lost_constraints(n: Network) -> list[str]:
    """A warning if the network is from a workflow whose own constraints no file can hold.

    Such workflows leave their configuration in `n.meta`.
    """
    signs = set(n.meta) | ({"model_topology"} if "land_region" in n.c.generators.static else set())
    return [
        f"This network is from {workflow}, whose solve script adds constraints that a file does "
        f"not hold: {constraints}. They hold here only if --extra-functionality builds them."
        for workflow, (keys, constraints) in _WORKFLOWS.items()
        if keys & signs
    ][:1]


def _solver_options(entries: list[str]) -> dict[str, Any]:
    """The options in NAME=VALUE entries and YAML files. The former override the latter."""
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
    """A number or a flag if it reads as one, as solvers insist on types. "on" and "off" stay."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return {"true": True, "false": False}.get(text.lower(), text)


_MODULE = "_extra_functionality"


@contextmanager
def _loaded_function(reference: str | None) -> Iterator[Callable[..., Any] | None]:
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
    """Run a Python file, and return it as a module.

    That is not left importable, so a sweep sends its code to the workers, and not its name.
    """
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
    """The last line of this file that the error passed through, or None."""
    frames = traceback.extract_tb(error.__traceback__)
    return next((f.lineno for f in reversed(frames) if f.filename == str(path)), None)
