"""The kinds of result that each release has corrected. Older saved cases of them are not used.

A release that corrects a result adds a row here, as it does to the changelog.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.compat.pypsa_api import nominal_attrs
from pypsa_learning.legacy.digests import SITE
from pypsa_learning.members.assets import asset_table, peak_load
from pypsa_learning.members.membership import Membership
from pypsa_learning.parameters.options import Options


@dataclass
class CaseTraits:
    """What a case is like. In doubt it is of a corrected kind, which only costs a solve."""

    n: Network
    options: Options
    solver: str
    arguments: Mapping[str, Any]
    """Those of `n.optimize`."""
    is_carried_on: bool
    """Whether it goes on from what earlier solves have fixed or handed on."""
    resolve: Callable[[], Membership]
    """Called only if a correction asks for the case's `membership`, which takes a while."""
    condition: str | None
    """How its saved solve ended."""

    @cached_property
    def membership(self) -> Membership:
        return self.resolve()

    def states(self, parameter: str, *values: object) -> bool:
        """Whether a technology has this parameter, with one of these values if any are given."""
        stated = [getattr(curve.technology, parameter) for curve in self.membership.curves]
        return any(value in values if values else value for value in stated)

    def member_column(self, column: str) -> pd.Series:
        """The values of those members whose component has this column."""
        parts = [pd.Series(dtype=object)]
        for component, members in self.membership.members.groupby("component"):
            if column in (static := self.n.c[component].static):
                parts.append(static[column].iloc[members["row"]].astype(object))
        return pd.concat(parts, ignore_index=True).dropna()

    @property
    def has_integers(self) -> bool:
        statics = (self.n.c[component].static for component in nominal_attrs)
        whole = any(t.filter(regex="^committable$|_nom_mod$").any(axis=None) for t in statics)
        return whole or self.states("packages") or self.has_own_constraints

    @property
    def is_milp(self) -> bool:
        return self.options.method in ("binary", "sos2") or self.has_integers

    @property
    def is_solved_through_linopy(self) -> bool:
        is_ours = self.solver in ("highs", "gurobi", "cplex", "scip")
        return not is_ours or self.arguments.get("remote") is not None

    @property
    def has_own_constraints(self) -> bool:
        return bool(self.arguments.get("extra_functionality"))

    @property
    def has_old_extendable_members(self) -> bool:
        members, first = self.membership.members, self.membership.horizon.years[0]
        dated = (members["build_year"] > 0) & (members["build_year"] < first)
        standing = (members["installed"] > 0) & (dated | (members["installed"] >= members["most"]))
        return bool((members["extendable"] & standing).any())

    @property
    def has_odd_names(self) -> bool:
        """Whether a member has no carrier, or a year in its name that is not one of the study."""
        members = self.membership.buyable
        years = members["name"].astype(str).str.extractall(r"((?:19|20|21)\d\d[-_/]?\d*)")[0]
        known = np.union1d(self.membership.horizon.years, members["build_year"].astype(int))
        has_odd_year = not years.isin(known.astype(str)).all()
        return has_odd_year or (self.member_column("carrier") == "").any()

    @property
    def has_free_members(self) -> bool:
        return bool((self.membership.buyable["cost"] == 0).any())

    @property
    def has_tiny_load(self) -> bool:
        peaks = self.n.get_switchable_as_dense("Load", "p_set").abs().max()
        return bool(((peaks > 0) & (peaks < 1e-5 * peak_load(self.n))).any())

    @property
    def has_price_off_the_curve(self) -> bool:
        purchases = self.membership.purchases
        return not np.allclose(purchases["whole"], purchases["replaced"], 1e-12, 0)

    @property
    def has_shared_members(self) -> bool:
        """Whether an asset that can be built is on the curves of several technologies."""
        return bool(self.membership.purchases["asset"].duplicated().any())

    @property
    def has_amount_on_falling_costs(self) -> bool:
        return bool(self.membership.buyable.eval("takes_fall and basis != cost").any())

    @property
    def has_free_namesakes(self) -> bool:
        """Whether a member's carrier also has free assets of another component."""
        assets, members = asset_table(self.n), self.membership.members
        return bool((assets["accessory"] & assets["carrier"].isin(members["carrier"])).any())

    @property
    def has_late_curves(self) -> bool:
        """Whether it continues a chain, with a region or technology that the ledger lacks."""
        history = self.membership.history
        names, regions = (history.ledger.get(key, ()) for key in ("technology", "region"))
        known = set(zip(names, regions, strict=True))
        curves = {(curve.name, curve.region) for curve in self.membership.curves}
        return bool(history.years and curves - known)

    @property
    def limits_cost_of_learning_branches(self) -> bool:
        kinds = self.n.c.global_constraints.static["type"]
        if not (kinds == "transmission_expansion_cost_limit").any():
            return False
        return bool(self.membership.buyable["component"].isin(["Line", "Link"]).any())

    @property
    def is_joined(self) -> bool:
        return any(SITE in self.n.c[component].static for component in nominal_attrs)

    @property
    def has_reshaped_limits(self) -> bool:
        """Whether it was expanded, and has what `expand_to_periods` restates for each period."""
        generators = self.n.c.generators.static
        limited = len(self.n.c.global_constraints.static) or (generators["p_min_pu"] < 0).any()
        return self.is_joined and bool(limited)


class Correction(NamedTuple):
    release: tuple[int, int]
    what: str
    touches: Callable[[CaseTraits], object]
    changes_name: bool = False
    """Then a case that is found is not touched, and this only explains one that is missed."""


CORRECTIONS = [
    Correction(
        (0, 2),
        "the limits and potentials of expand_to_periods",
        lambda case: case.has_reshaped_limits,
        changes_name=True,
    ),
    Correction(
        (0, 2),
        "cases that were reused after extra_functionality had changed",
        lambda case: case.has_own_constraints,
        changes_name=True,
    ),
    Correction(
        (0, 2),
        "old assets that are extendable, which counted as new",
        lambda case: case.has_old_extendable_members,
    ),
    Correction(
        (0, 2),
        "members without a carrier, and years in the names of sites",
        lambda case: case.has_odd_names,
    ),
    Correction(
        (0, 2),
        "bounds with driver='output' in a MILP",
        lambda case: case.states("driver", "output") and case.is_milp,
    ),
    Correction(
        (0, 2),
        "bounds from CPLEX out of time",
        lambda case: case.solver == "cplex" and case.condition == "time_limit",
    ),
    Correction((0, 2), "very small buses that went unserved", lambda case: case.has_tiny_load),
    Correction(
        (0, 2),
        "the method 'sequential' with integers and a lag",
        lambda c: c.options.method == "sequential" and c.states("lag") and c.has_integers,
    ),
    Correction((0, 2), "members that cost nothing", lambda case: case.has_free_members),
    Correction(
        (0, 3),
        "how expand_to_periods and join_periods read lifetimes, fleets, sites and potentials",
        lambda case: case.is_joined,
        changes_name=True,
    ),
    Correction(
        (0, 3),
        "sweeps after a fixed period or in a chain, and what those carry of earlier purchases",
        lambda case: case.is_carried_on,
    ),
    Correction(
        (0, 3),
        "last_unit_cost and marginal_cost, where a part of the price is off the curve",
        lambda case: case.has_price_off_the_curve,
    ),
    Correction(
        (0, 3),
        "the bounds of MILPs on Xpress, COPT, CBC, GLPK or a remote solver",
        lambda case: case.is_solved_through_linopy and case.is_milp,
    ),
    Correction(
        (0, 3),
        "two-way links, of which both directions counted",
        lambda case: case.member_column("reversed").astype(bool).any(),
    ),
    Correction(
        (0, 3),
        "sites whose first vintage cannot be built and has no cost",
        lambda case: (case.membership.buyable.eval("cost == 0 and most <= existing")).any(),
    ),
    Correction(
        (0, 4),
        "marginal_cost of an asset that is on several curves",
        lambda case: case.has_shared_members,
    ),
    Correction(
        (0, 4),
        "linopy's scaling in extra_functionality, and a technology that it adds again",
        lambda case: case.has_own_constraints,
        changes_name=True,
    ),
    Correction(
        (0, 4),
        "a limit on the cost of transmission, which counted learning branches at their input cost",
        lambda case: case.limits_cost_of_learning_branches,
    ),
    Correction(
        (0, 4),
        "how expand_to_periods and join_periods read maintenance, old plants and dated names",
        lambda case: case.is_joined,
        changes_name=True,
    ),
    Correction(
        (0, 4),
        "cases that were reused after the dispatch before their first snapshot had changed",
        lambda case: case.arguments.get("snapshots") is not None,
        changes_name=True,
    ),
    Correction(
        (0, 4),
        "a learning part that is given as an amount, where costs differ between vintages",
        lambda case: case.has_amount_on_falling_costs,
    ),
    Correction(
        (0, 4),
        "free assets of another component, which counted as experience by their carrier",
        lambda case: case.has_free_namesakes,
    ),
    Correction(
        (0, 4),
        "regions and technologies that appear late in a chain",
        lambda case: case.has_late_curves,
    ),
]
LATEST = max(correction.release for correction in CORRECTIONS)


def release_of(record: Mapping[str, Any]) -> tuple[int, ...]:
    """The last release whose corrections a saved case has."""
    return tuple(record.get("corrected_to", (0, 2) if "versions" in record else (0, 1)))


def corrected_since(release: tuple[int, ...], case: CaseTraits, is_found: bool = True) -> list[str]:
    """What later releases have corrected in cases of this kind."""
    return [
        f"{correction.what} (in {'.'.join(map(str, correction.release))})"
        for correction in CORRECTIONS
        if correction.release > release
        and not (is_found and correction.changes_name)
        and correction.touches(case)
    ]
