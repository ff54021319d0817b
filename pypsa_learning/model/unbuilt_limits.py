"""Refuse to solve a model that lacks one of the network's global constraints."""

from __future__ import annotations

import logging

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.compat.pypsa_api import model_snapshots, nominal_attrs
from pypsa_learning.errors import raise_problems, some

logger = logging.getLogger(__name__)

ATMOSPHERE = "co2_atmosphere"
CAPACITY_LIMIT = "tech_capacity_expansion_limit"
PYPSA_TYPES = (
    "primary_energy",
    "operational_limit",
    CAPACITY_LIMIT,
    "transmission_volume_expansion_limit",
    "transmission_expansion_cost_limit",
)
_OUR_PREFIXES = ("site_", "learning")


def check_limits_are_built(n: Network) -> None:
    """Call once the user's own constraints are in the model, as those may build such a limit."""
    if n.c.global_constraints.static.empty:
        return
    limits = n.c.global_constraints.static.groupby(level="name", sort=False).first()
    modelled = list({snapshot[0] for snapshot in model_snapshots(n)}) if n.has_periods else []
    period = limits["investment_period"]
    limits = limits[period.isna() | period.isin(modelled) | ~period.isin(n.periods)]
    limits = limits[
        [f"GlobalConstraint-{name}" not in n.model.constraints for name in limits.index]
    ]
    foreign = limits[~limits["type"].isin(PYPSA_TYPES) & np.isfinite(limits["constant"])]
    missing = foreign[~_built_under_other_names(n, foreign)]
    problems = [_remedy(n, str(kind), rows.index) for kind, rows in missing.groupby("type")]
    raise_problems(problems + _skipped_capacity_limits(n, limits))


def _built_under_other_names(n: Network, limits: pd.DataFrame) -> np.ndarray:
    """A constraint of the user's that has a limit's name or its constant is taken to be it."""
    found = np.zeros(len(limits), dtype=bool)
    if limits.empty:
        return found
    known = tuple(f"GlobalConstraint-{name}" for name in n.c.global_constraints.static.index)
    prefixes = (*(f"{c}-" for c in n.all_components - {"GlobalConstraint"}), *_OUR_PREFIXES)
    own = [
        name for name in n.model.constraints if not name.startswith(prefixes) and name not in known
    ]
    own = [name for name in own if not name.startswith("Kirchhoff")]
    for row, (name, constant) in enumerate(limits["constant"].items()):
        if any(str(name) == added.removeprefix("GlobalConstraint_") for added in own):
            found[row] = True
        elif alike := [added for added in own if _has_constant(n, added, constant)]:
            found[row] = True
            logger.warning(
                f"PyPSA does not build the global constraint {name!r}. It holds only if your "
                f"constraint {alike[0]!r} states it; name that 'GlobalConstraint-{name}' to say so."
            )
    return found


def _has_constant(n: Network, constraint: str, constant: float) -> bool:
    stated = n.model.constraints[constraint].rhs.to_numpy()
    return bool(np.isclose(np.abs(stated), abs(constant), atol=0).any())


def _remedy(n: Network, kind: str, names: pd.Index) -> str:
    restate = ""
    if kind == ATMOSPHERE and not n.has_periods:
        restate = " let join_periods or `pypsa-learning join` restate it, even for one year,"
    return (
        f"PyPSA does not build global constraints of type {kind!r}, so {some(names)} would not "
        f"hold. Add a constraint named 'GlobalConstraint-{names[0]}' in extra_functionality "
        f"(--extra-functionality on the command line),{restate} or remove it from the network."
    )


def _skipped_capacity_limits(n: Network, unbuilt: pd.DataFrame) -> list[str]:
    """Older versions of PyPSA pass over such a limit if it has no period."""
    carriers = {
        carrier
        for component, nominal in nominal_attrs.items()
        if "carrier" in (static := n.c[component].static)
        for carrier in static["carrier"][
            static[f"{nominal}_extendable"] & static["active"]
        ].unique()
    }
    skipped = (unbuilt["type"] == CAPACITY_LIMIT) & unbuilt["investment_period"].isna()
    skipped &= unbuilt["carrier_attribute"].isin(carriers)
    if not skipped.any():
        return []
    return [
        f"This version of PyPSA does not build {some(unbuilt.index[skipped])}, as they have no "
        "investment_period. Upgrade PyPSA, or let join_periods give them one."
    ]
