"""The command `fit`, which needs no network."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pypsa_learning
from pypsa_learning.cli.arguments import add_pairs_argument, add_text_arguments, read_pairs
from pypsa_learning.cli.outputs import (
    PICTURES,
    SUCCESS,
    as_text,
    check_output,
    write,
    write_picture,
)
from pypsa_learning.errors import LearningError
from pypsa_learning.parameters.files.history_file import ORDERS, read_history
from pypsa_learning.studies.fitting import Fit

_MOST_STEPS = 1000


def add_fit_options(parser: ArgumentParser) -> None:
    parser.add_argument("history", type=Path, metavar="HISTORY", help="a CSV file or a workbook")
    for role, what in (("cost", "unit cost"), ("experience", "cumulative production")):
        parser.add_argument(
            f"--{role}", metavar="COLUMN", help=f"the {what}'s heading, or a part of it"
        )
    parser.add_argument(
        "--control",
        action="append",
        default=[],
        metavar="COLUMN",
        help="a further factor of cost, such as a material's price; may be repeated",
    )
    parser.add_argument("--sheet", help="of a workbook with several tables")
    add_text_arguments(parser)
    parser.add_argument("--dates", choices=list(ORDERS), help="for dates such as 01/02/2015")
    parser.add_argument(
        "--floor",
        type=float,
        nargs="?",
        const=True,
        default=False,
        metavar="COST",
        help="the lowest cost possible; without a value, estimate it",
    )
    parser.add_argument("--confidence", type=float, default=0.95, help="(default: 0.95)")
    add_pairs_argument(
        parser, "--forecast", "[YEAR=]EXPERIENCE", "the cumulative production of each coming step"
    )
    parser.add_argument(
        "--growth", type=float, metavar="RATE", help="or let it grow by this fraction each step"
    )
    parser.add_argument("--steps", type=int, default=10, help="with --growth (default: 10)")
    parser.add_argument("--output", "-o", type=Path, help="save the forecast as a CSV file")
    parser.add_argument("--plot", type=Path, help="save a picture of the fit or the forecast")


def fit(given: Namespace) -> int:
    """Fit a learning rate to a history of costs, and forecast from it."""
    check_output(given.output, (".csv",))
    check_output(given.plot, PICTURES)
    if given.output and given.output.exists() and given.output.samefile(given.history):
        raise LearningError(f"{given.output} is the history itself. Choose another name.")
    result = _fit(given)
    coming = _coming_experience(given, result.initial_experience)
    # A history that cannot be forecast from, such as one of yearly production, fits wrongly too.
    forecast = result.forecast(coming or [result.initial_experience], given.confidence)
    if given.output:
        write(given.output, forecast.to_csv)
    if given.plot:
        axes = result.plot_forecast(coming) if coming else result.plot()
        write_picture(given.plot, axes.figure)
    print(result, _hindcast_line(result, given.confidence), sep="\n")
    if coming:
        print(f"\nForecast with its {given.confidence:.0%} interval", as_text(forecast), sep="\n")
    else:
        print("The rate's interval describes the past. For the future, add --forecast or --growth.")
    return SUCCESS


def _fit(given: Namespace) -> Fit:
    cost, experience = _read(given, given.cost)
    controls = {}
    for heading in given.control:
        try:
            control, _ = _read(given, heading)
        except LearningError as error:
            raise LearningError(str(error).replace("--cost", "--control")) from None
        if control.name == cost.name:
            raise LearningError(f"{cost.name!r} is the cost itself. Give --control another column.")
        controls[control.name] = control
    time = "with a row for each step"
    if cost.index.name:
        first, last = (
            str(end)[:10].removesuffix(".0") for end in (cost.index.min(), cost.index.max())
        )
        time = f"by {cost.index.name!r} from {first} to {last}"
    print(f"{cost.name!r} against {experience.name!r}, {time}")
    return pypsa_learning.fit(
        cost=cost,
        experience=experience,
        floor=given.floor,
        confidence=given.confidence,
        controls=controls,
    )


def _read(given: Namespace, heading: str | None) -> tuple[pd.Series, pd.Series]:
    """The column with this heading, or else the cost, and the experience."""
    return read_history(
        given.history,
        {"cost": heading, "experience": given.experience},
        sheet=given.sheet,
        decimal=given.decimal,
        encoding=given.encoding,
        dates=given.dates,
    )


def _coming_experience(given: Namespace, last: float) -> Any:
    """The cumulative production to forecast at, from the history's `last` one on.

    It is a mapping by year or a list by step, and empty if no forecast is asked for.
    """
    if given.growth is not None:
        if given.forecast:
            raise LearningError("--forecast and --growth say the same thing. Give only one.")
        if not (0 <= given.growth <= 1 and 1 <= given.steps <= _MOST_STEPS):
            raise LearningError(
                f"--growth must be from 0 to 1, as 0.2 is for 20% a step, and --steps from 1 to "
                f"{_MOST_STEPS}. For faster growth, give each step with --forecast."
            )
        return list(last * (1 + given.growth) ** np.arange(1, given.steps + 1))
    if given.output and not given.forecast:
        raise LearningError("--output saves a forecast. Add --forecast or --growth.")
    try:
        return [float(entry) for entry in given.forecast]
    except ValueError:
        return read_pairs(given.forecast, int, float, "--forecast 2030=5e6 2040=9e6")


def _hindcast_line(result: Fit, confidence: float) -> str:
    try:
        share = result.hindcast(confidence)
    except LearningError as error:
        return str(error)
    return f"Hindcast: {confidence:.0%} forecasts from earlier rows held {share:.0%} of later costs"
