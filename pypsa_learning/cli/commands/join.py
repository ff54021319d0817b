"""Make a multi-period pathway of one network for each planning horizon."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path

import pypsa_learning
from pypsa_learning.cli.arguments import (
    add_pathway_arguments,
    pathway_arguments,
    read_pairs,
    write_pathway,
)
from pypsa_learning.cli.outputs import NETCDF, SUCCESS, check_output


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("networks", nargs="+", metavar="YEAR=NETWORK", help="such as 2030=a.nc")
    add_pathway_arguments(parser)


def run(given: Namespace) -> int:
    check_output(given.output, NETCDF)
    # Shells leave a ~ after an equals sign as it is.
    paths = read_pairs(given.networks, int, lambda text: Path(text).expanduser(), "2030=a.nc")
    write_pathway(given.output, pypsa_learning.join_periods(paths, **pathway_arguments(given)))
    return SUCCESS
