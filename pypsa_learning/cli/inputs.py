"""The arguments that name a network and its learning parameters, and how they are read."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path

from pypsa import Network

from pypsa_learning.accessor import LearningAccessor
from pypsa_learning.errors import LearningError
from pypsa_learning.pathways.join import read_network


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
