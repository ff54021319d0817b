"""Compare plans with and without learning on the built-in European example."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path

import pandas as pd

from pypsa_learning.accessor import LearningAccessor
from pypsa_learning.cli.outputs import PICTURES, SUCCESS, check_output, write_picture
from pypsa_learning.compat.pypsa_api import option
from pypsa_learning.examples import europe
from pypsa_learning.results.report import percent


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--plot", type=Path, help="save the comparison as a picture")


def run(given: Namespace) -> int:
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
