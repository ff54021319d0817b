"""The pace of building: a_p <= (1 + g)^L_p a_(p-1) + seed, as a limit or with mark-ups."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pypsa import Network
from scipy import sparse

from pypsa_learning.curves.curve import Array, Flags
from pypsa_learning.errors import suggestion
from pypsa_learning.members.assets import Horizon
from pypsa_learning.members.experience import History
from pypsa_learning.members.selection import GLOBAL, regions_of
from pypsa_learning.parameters.schema import Technology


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
    """For the rows of a technology's members, one for each scenario."""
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
    if any(region not in given for region in regions):
        problems += [
            f"{key} names the region {region!r}, which has no members. "
            + suggestion(region, regions)
            for region in given
            if region not in regions
        ]
    return np.array([given.get(region, default) for region in regions])
