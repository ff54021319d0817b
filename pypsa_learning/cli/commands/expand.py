"""Make a multi-period pathway of a network of one year."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from typing import Any

import pypsa_learning
from pypsa_learning.cli.arguments import (
    add_network_argument,
    add_pairs_argument,
    add_pathway_arguments,
    pathway_arguments,
    read_pairs,
    write_pathway,
)
from pypsa_learning.cli.outputs import NETCDF, SUCCESS, check_output
from pypsa_learning.errors import LearningError
from pypsa_learning.pathways.join import read_network


def add_arguments(parser: ArgumentParser) -> None:
    add_network_argument(parser)
    parser.add_argument(
        "--periods", nargs="+", type=int, required=True, metavar="YEAR", help="their first years"
    )
    add_pathway_arguments(parser)
    add_pairs_argument(
        parser, "--demand", "[CARRIER:]YEAR=FACTOR", "on the loads; linear between years"
    )


def run(given: Namespace) -> int:
    check_output(given.output, NETCDF)
    arguments = pathway_arguments(given) | {"demand": _demand(given.demand)}
    n = read_network(given.network)
    write_pathway(given.output, pypsa_learning.expand_to_periods(n, given.periods, **arguments))
    return SUCCESS


def _demand(entries: list[str]) -> dict[Any, Any] | None:
    example = "--demand 2050=1.5, or --demand heat:2050=0.8"
    by_carrier: dict[str, dict[int, float]] = {}
    for (carrier, year), factor in read_pairs(entries, _carrier_and_year, float, example).items():
        by_carrier.setdefault(carrier, {})[year] = factor
    if "" in by_carrier and len(by_carrier) > 1:
        raise LearningError("--demand is given for all loads and by carrier. Give only one kind.")
    return by_carrier.get("", by_carrier) or None


def _carrier_and_year(text: str) -> tuple[str, int]:
    carrier, _, year = text.rpartition(":")
    return carrier, int(year)
