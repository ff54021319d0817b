"""Try a PyPSA or linopy that is newer than the tested ones on a study whose answer is known."""

from __future__ import annotations

import logging
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd
from pypsa import Network

from pypsa_learning.compat import support
from pypsa_learning.compat.pypsa_api import objective_of

logger = logging.getLogger(__name__)

_accepted: set[tuple[str, ...]] = set()

_PERIODS, _WEIGHTS, _LOAD = [2030, 2040], [1.0, 2.0], [2.0, 6.0]
_CAPITAL_COST, _MARGINAL_COST, _RATE, _START = 10, 1, 0.2, 2


def require_supported_versions() -> None:
    """Raise one error if learning cannot be trusted on the installed versions."""
    support.require_interface(*support.TESTED)
    newer = [package for package in support.TESTED if support.is_newer_than_tested(package)]
    versions = tuple(f"{package} {support.installed(package)}" for package in newer)
    if not newer or versions in _accepted:
        return
    # Accepted beforehand, since the trial comes through here too.
    _accepted.add(versions)
    try:
        _check_known_answer()
    except BaseException:
        _accepted.remove(versions)
        raise
    logger.info("Untested %s gave the right answer to a trial study.", " and ".join(versions))


def _check_known_answer() -> None:
    try:
        with _silence():
            found = _solved_study()
    except Exception as error:
        raise support.mismatch(f"a trial study failed with {error!r}") from error
    if wrong := [
        f"a trial study gave {name} {found[name]:.6g} in place of {value:.6g}"
        for name, value in _known_answer().items()
        if not math.isclose(found[name], value, rel_tol=1e-5)
    ]:
        raise support.mismatch("; ".join(wrong))


def _solved_study() -> dict[str, float]:
    """One plant serves a growing load, and each vintage is built when it is needed."""
    n = Network()
    n.set_snapshots(pd.MultiIndex.from_product([_PERIODS, [0]]))
    n.investment_period_weightings["objective"] = _WEIGHTS
    n.add("Carrier", ["AC", "solar"])
    n.add("Bus", "bus")
    n.add("Load", "load", bus="bus", p_set=pd.Series(_LOAD, n.snapshots))
    costs: dict[str, Any] = {"capital_cost": _CAPITAL_COST, "marginal_cost": _MARGINAL_COST}
    plant: dict[str, Any] = {
        "bus": "bus",
        "carrier": "solar",
        "p_nom_extendable": True,
        "lifetime": 20,
    }
    n.add("Generator", [f"solar-{p}" for p in _PERIODS], build_year=_PERIODS, **plant, **costs)
    n.learning.add("solar", learning_rate=_RATE, initial_experience=_START)  # type: ignore[attr-defined]
    n.optimize(multi_investment_periods=True, solver_name="highs", solver_options={})
    return {
        "the objective": objective_of(n),
        "the last capacity": n.c.generators.static["p_nom_opt"].iloc[-1],
        "the last price": n.c.buses.dynamic["marginal_price"].iloc[-1, 0],
        "the first capex": n.statistics.capex(round=10).iloc[:, 0].sum(),
    }


def _known_answer() -> dict[str, float]:
    exponent = math.log2(1 - _RATE)
    growth = [1 + load / _START for load in _LOAD]
    first, both = (
        _CAPITAL_COST * _START * (ratio ** (exponent + 1) - 1) / (exponent + 1) for ratio in growth
    )
    running = _MARGINAL_COST * (_WEIGHTS[0] * _LOAD[0] + _WEIGHTS[1] * _LOAD[1])
    return {
        "the objective": _WEIGHTS[0] * first + _WEIGHTS[1] * both + running,
        "the last capacity": _LOAD[1] - _LOAD[0],
        "the last price": _MARGINAL_COST + _CAPITAL_COST * growth[1] ** exponent,
        "the first capex": first,
    }


@contextmanager
def _silence() -> Iterator[None]:
    """The user did not ask for this solve, so its log and its notices would only confuse."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(before)
