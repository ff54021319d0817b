"""What the commands `expand` and `join` have in common."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from pypsa import Network

from pypsa_learning.cli.outputs import add_output_argument, write
from pypsa_learning.cli.pairs import add_pairs_argument, read_pairs
from pypsa_learning.errors import LearningError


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
