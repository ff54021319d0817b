"""How fast a technology may be built, and how fast it must be.

Growth is held to a_p <= (1 + g)^L_p a_(p-1) + seed, as a limit or with mark-ups. `min_experience`
says what a plan must add to each curve's own experience, and by when. `model.attach` writes both as
rows of the model, so every method and mode keeps to them.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pypsa import Network
from scipy import sparse

from pypsa_learning.curves.curve import Array, Flags
from pypsa_learning.errors import suggestion
from pypsa_learning.members.assets import GLOBAL, ROUNDING, Horizon, regions_of
from pypsa_learning.members.curves import CurveEntry
from pypsa_learning.members.experience import History, OwnExperience, region_problems
from pypsa_learning.parameters.schema import Technology

if TYPE_CHECKING:
    from pypsa_learning.members.membership import Membership


@dataclass(frozen=True)
class Growth:
    """One technology's rules. Arrays are by region and period, and `capacity` is by member."""

    name: str
    technology: Technology
    regions: Array
    members: pd.DataFrame
    """A row for each, whatever the scenario, with its `cell` among regions and periods."""
    matrix: sparse.csr_array
    constant: Array
    """a = matrix @ capacity + constant, in which only extendable members have entries."""
    spans: Array
    """L_p, by period."""
    seed: Array
    before: Array
    """By region: a before the first period, or NaN if that period is free."""
    bought: Array
    """What earlier solves have bought in these periods."""

    def pace(self, capacity: Array) -> Array:
        return (self.matrix @ capacity).reshape(self.constant.shape) + self.constant

    def rows(self, rate: float) -> tuple[sparse.csr_array, Array]:
        """The limit that a rate sets: matrix @ capacity <= room, in units of new capacity.

        The room is infinite where a period is free.
        """
        regions, periods = self.constant.shape
        factors = (1 + rate) ** self.spans
        step = np.eye(periods) - np.diag(factors[1:], -1)
        # Additions of a year, times the years, are what a period builds.
        years = self.spans if self.technology.growth_of == "additions" else np.ones(periods)
        room = self.seed[:, None] - self.constant @ step.T
        room[:, 0] += factors[0] * np.nan_to_num(self.before, nan=np.inf)
        each = sparse.kron(sparse.eye_array(regions), sparse.csr_array(years[:, None] * step))
        matrix = sparse.csr_array(each @ self.matrix)
        matrix.eliminate_zeros()
        return matrix, (room * years).ravel()

    def paying_rows(self, rate: float) -> tuple[sparse.csr_array, Array]:
        """The same for a mark-up, with room for what an earlier solve has paid it on."""
        (matrix, room), members = self.rows(rate), self.members
        standing = np.where(members["extendable"], members["existing"], 0)
        return matrix, room + np.clip(matrix @ standing - room, 0, self.bought.ravel())

    def excess(self, rows: tuple[sparse.csr_array, Array], capacity: Array) -> Array:
        """How much more each region and period builds than these rows allow."""
        return (rows[0] @ capacity - rows[1]).reshape(self.constant.shape)

    def binds(self, capacity: Array) -> Flags:
        """Where something is built, and as much as `growth_rate` allows."""
        built = self._by_cell(self._new(capacity))
        if self.technology.growth_rate is None:
            return np.zeros(built.shape, dtype=bool)
        # An interior-point plan stays a little inside its limits, and builds a trace everywhere.
        at_limit = self.excess(self.rows(self.technology.growth_rate), capacity) >= -1e-4 * built
        return at_limit & (built > 1e-6 * built.max())

    @property
    def steps(self) -> dict[float, float]:
        """By rate: what its mark-up adds to the one before."""
        costs = self.technology.growth_costs or {}
        return dict(zip(costs, np.diff(list(costs.values()), prepend=0).tolist(), strict=True))

    @property
    def cheapest(self) -> pd.DataFrame:
        """By `cell`: the member whose new unit adds least to the objective, with that `price`."""
        members = self.members
        # One that is fixed by its bounds offers no unit, and was marked up when it was bought.
        buyable = members[members["buyable"] & (members["most"] > members["existing"])]
        return buyable.sort_values("price").drop_duplicates("cell").set_index("cell")

    @property
    def unit_prices(self) -> Array:
        """What a mark-up is a fraction of; 0 where nothing can be built."""
        prices = self.cheapest["price"].reindex(range(self.constant.size), fill_value=0)
        return prices.to_numpy().reshape(self.constant.shape)

    def mark_ups(self, capacity: Array) -> Array:
        """What each member adds to the objective: its part of the mark-ups, by what it builds."""
        beyond = sum(
            step * np.maximum(self.excess(self.paying_rows(rate), capacity), 0)
            for rate, step in self.steps.items()
        )
        new, cell = self._new(capacity), self.members["cell"].to_numpy()
        # Fixed capacity alone can pass a limit on capacity.
        new = np.where(self._by_cell(new).ravel()[cell] > 0, new, self.members["buyable"])
        total = self._by_cell(new).ravel()[cell]
        return (beyond * self.unit_prices).ravel()[cell] * new / np.where(total > 0, total, 1)

    def _new(self, capacity: Array) -> Array:
        members = self.members
        new = np.maximum(capacity - members["existing"], 0) * members["coupling"]
        return np.where(members["buyable"], new, 0)

    def _by_cell(self, by_member: Array) -> Array:
        total = np.bincount(self.members["cell"], by_member, self.constant.size)
        return total.astype(float).reshape(self.constant.shape)


def growth_of(
    n: Network,
    name: str,
    technology: Technology,
    members: pd.DataFrame,
    horizon: Horizon,
    history: History,
    problems: list[str],
) -> Growth:
    """A technology's rules for growth, from its members' rows, which repeat for each scenario.

    What is wrong with them is added to `problems`.
    """
    basis = members["mark_up_basis"].fillna(members["cost"])
    paid = basis * members["active_periods"] * members["probability"]
    expected = paid.groupby([members["component"], members["name"]]).transform("sum")
    members = members.assign(price=expected / members["coupling"])
    members = members.drop_duplicates(["component", "name"])
    region, regions = pd.factorize(_regions(n, technology, members, problems), sort=True)
    spans, periods = _spans(n, horizon, history), len(horizon.years)
    if not (spans > 0).all():
        problems.append("growth needs the length of the first period. Set its `years` weighting.")
        spans = np.ones(periods)
    members = members.assign(cell=region * periods + members["period"].clip(upper=periods - 1))
    coupling = members["coupling"].to_numpy()[:, None]
    variable, fixed = (part * coupling for part in _terms(technology, members, horizon, spans))
    member, period = np.nonzero(variable)
    at, shape = (region[member] * periods + period, member), (len(regions) * periods, len(members))
    matrix = sparse.csr_array((variable[member, period], at), shape)
    constant, bought = np.zeros((2, len(regions), periods))
    np.add.at(constant, region, fixed)
    np.add.at(bought, region, _bought(members, horizon) * coupling)
    seed = _by_region(technology, "growth_seed", regions, 0.0, problems)
    before = _by_region(technology, "growth_start", regions, np.nan, problems)
    if name in history.pace or history.had_none_of(members):
        before = np.array([history.pace.get(name, {}).get(r, (0, 0.0))[1] for r in regions])
    return Growth(name, technology, regions, members, matrix, constant, spans, seed, before, bought)


def _regions(
    n: Network, technology: Technology, members: pd.DataFrame, problems: list[str]
) -> Array:
    by, found = technology.growth_by, list[str]()
    if by is None:
        # A fault in `by` has been named already.
        return regions_of(n, technology.by, members, found)
    regions = regions_of(n, None if by == GLOBAL else by, members, found)
    problems += [problem.replace("by=", "growth_by=", 1) for problem in found]
    return regions


def _spans(n: Network, horizon: Horizon, history: History) -> Array:
    """The years since the period before, and for the first of all its `years` weighting."""
    first = horizon.years[0]
    earlier = [year for year in (*history.years, *n.periods) if 0 < year < first]
    length = n.investment_period_weightings["years"].loc[first] if n.has_periods else 1
    return np.diff(horizon.years, prepend=max(earlier, default=first - length)).astype(float)


def _terms(
    technology: Technology, members: pd.DataFrame, horizon: Horizon, spans: Array
) -> tuple[Array, Array]:
    """By member and period: the factor on its capacity in a, and its constant part."""
    column = {key: members[key].to_numpy()[:, None] for key in members}
    if technology.growth_of == "capacity":
        active = horizon.activity(members["build_year"].to_numpy(), members["lifetime"].to_numpy())
        extendable = column["extendable"]
        return active * extendable * 1.0, active * ~extendable * column["installed"]
    new = column["buyable"] * (column["period"] == np.arange(len(spans))) / spans
    return new, _bought(members, horizon) / spans - new * column["existing"]


def _bought(members: pd.DataFrame, horizon: Horizon) -> Array:
    """By member and period: what an earlier solve has built and fixed is still an addition."""
    year, amount = (members[key].to_numpy()[:, None] for key in ("bought_in", "bought"))
    return (year == horizon.years) * amount


def _by_region(
    technology: Technology, key: str, regions: Array, default: float, problems: list[str]
) -> Array:
    given = getattr(technology, key)
    if not isinstance(given, dict):
        return np.full(len(regions), default if given is None else given)
    problems += region_problems(technology, key, list(regions))
    return np.array([given.get(region, default) for region in regions])


def shortfalls(curve: CurveEntry, years: NDArray[np.int64], settled_until: float) -> Array:
    """By period: the own experience that a solve must add by its end; 0 where no target asks.

    A target up to the year `settled_until` was an earlier solve's. If that has missed it by more
    than a rounding, it falls to this solve's first period.
    """
    held, lacking = curve.timeline.own_at_end, np.zeros(len(years))
    for year, amount in curve.technology.targets_in(curve.region).items():
        if (period := int(np.searchsorted(years, year))) < len(years):
            tolerance = ROUNDING if year <= settled_until else 0
            if held[period] < amount * (1 - tolerance):
                lacking[period] = max(lacking[period], amount - held[period])
    return lacking


def reachable_targets(membership: Membership) -> tuple[Array, list[str]]:
    """The targets to write into a model, and a problem for each that no plan can meet.

    A target that is out of reach only by how an earlier plan was fixed is cut to what can be built.
    """
    purchases, members, targets = membership.purchases, membership.members, membership.targets
    room = np.maximum(purchases["most"] - purchases["existing"], 0) * purchases["coupling"]
    potential = membership.by_curve_and_period(room).cumsum(axis=1)
    potential[membership.cost_model.from_output] = np.inf
    most = np.minimum(potential, membership.own_limits[:, None])
    unseen = members["coupling"] * (members["uncounted"] + ROUNDING * members["bought"])
    slack = np.bincount(members["curve"], unseen * members["probability"], len(targets))
    problems = []
    for k, p in np.argwhere(targets * (1 - 1e-9) > most + slack[:, None]):
        curve, held = membership.curves[k], membership.curves[k].timeline.own_at_end[p]
        if most[k, p] == potential[k, p]:
            limit = "the members that can be built by then allow"
            remedy = "raise their *_nom_max, or add an extendable member"
        elif most[k, p] == max(curve.room, 0) and curve.technology.max_experience is not None:
            limit, remedy = "max_experience allows", "raise that"
        else:
            limit, remedy = "the packages allow", "add some"
        problems.append(
            f"The min_experience of {target_name(membership, k, p)} cannot be met: it is "
            f"{held + targets[k, p]:g}, and {limit} only {held + most[k, p]:g}. "
            f"Lower it, or {remedy}."
        )
    return np.minimum(targets, most), problems


def target_name(membership: Membership, curve: int, period: int) -> str:
    """The target of a curve and a period, both by position, as a message names it."""
    return f"{membership.curves[curve].label} in {membership.horizon.years[period]}"


def memberless_problems(
    name: str,
    technology: Technology,
    own: Mapping[tuple[str, str], OwnExperience],
    present: Collection[tuple[str, str]],
    horizon: Horizon,
) -> list[str]:
    """Targets that are due where this network has no member. Later ones may yet get some."""
    known = {region: stock for (owner, region), stock in own.items() if owner == name}
    targets = (technology.min_experience or {}).values()
    named = [region for target in targets if isinstance(target, dict) for region in target]
    problems = []
    for region in dict.fromkeys([*known, *named]):
        due = [a for year, a in technology.targets_in(region).items() if year <= horizon.years[-1]]
        if not any(due) or (name, region) in present:
            continue
        if region not in known:
            problems.append(
                f"min_experience names the region {region!r}, which has no members. "
                + suggestion(region, known)
            )
        elif (held := known[region].inside[-1]) < max(due) * (1 - ROUNDING):
            problems.append(
                f"min_experience cannot be met: it is {max(due):g}, but only {held:g} was built, "
                f"and this network has no member{f' in {region}' * bool(technology.by)}. Add one."
            )
    return problems


def prices_of_steps(membership: Membership, by_step: list[Array], bought: Array) -> Array:
    """The targets' prices for a plan that was settled one period after another.

    Each takes its price from the step that bought its last unit, as later steps find it met.
    `by_step` has each step's prices by curve and period, and `bought` each purchase's new capacity.
    """
    built = membership.by_curve_and_period(bought * membership.purchases["coupling"])
    curves, periods = np.indices(built.shape)
    decides = built > 1e-6 * built.sum(axis=1, keepdims=True)
    decides[membership.cost_model.from_output] = True
    step = np.maximum.accumulate(np.where(decides, periods, 0), axis=1)
    return np.array(by_step)[step, curves, periods]
