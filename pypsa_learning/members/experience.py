"""The experience that each curve has before the model builds anything.

`History` keeps a ledger of own experience, to which `opening_entries` adds a network's existing
capacity. `summed` makes a path of it for each curve, and `timelines` adds what else counts: the
rest of the world, other regions and other technologies, less what is forgotten.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pydantic import BaseModel, ConfigDict

from pypsa_learning.curves.curve import Array
from pypsa_learning.errors import suggestion
from pypsa_learning.members.assets import GLOBAL, Horizon
from pypsa_learning.parameters.schema import Technology

Columns = dict[str, list[Any]]
SiteCosts = dict[str, tuple[float, float | None]]

ENTRY = ["technology", "region", "step", "component", "name", "origin", "experience"]
"""`step` is the period's position among those of earlier solves and then this one's."""
INITIAL, COMMITTED, INHERITED, BUILT = "initial", "committed", "inherited", "built"
PURCHASES = INHERITED, BUILT
"""The origins that count from the end of their period. The others count from its start."""


class History(BaseModel):
    """The curves' past, up to the end of a solve."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    years: list[int] = []
    """The periods so far. They may repeat where networks have no year."""
    ledger: Columns = {}
    """The columns of `ENTRY`."""
    first_costs: SiteCosts = {}
    """By site: the capital and the overnight cost of its first vintage."""
    first_costs_from: dict[int, SiteCosts] = {}
    """By `from_year`: `first_costs` among the vintages from that year on."""
    pace: dict[str, dict[str, tuple[int, float]]] = {}
    """By technology and growth region: the last period's year, and the quantity that may grow."""
    one_year_of: list[str] = []
    """The technologies of cumulative output whose last period was a network without periods.

    Their ledger has one year of its output, as only the next network tells how long it lasted.
    """

    carriers: list[str] | None = None
    """Those of all assets so far, members or not. Formats 1 to 3 do not know them."""

    def with_carriers(self, carriers: Iterable[str]) -> History:
        """This history with the carriers of one more network, whose periods are still to come."""
        if self.carriers is None and self.years:
            return self
        known = {*(self.carriers or ()), *map(str, carriers)}
        return self.model_copy(update={"carriers": sorted(known)})

    def had_none_of(self, members: pd.DataFrame) -> bool:
        """Whether there were earlier networks with years, and none had these members' carriers."""
        is_known = self.carriers is not None and all(self.years)
        return is_known and not members["carrier"].isin(self.carriers or ()).any()

    @property
    def technologies(self) -> set[str]:
        return set(self.ledger.get("technology", ()))

    def first_steps(self, technology: str) -> dict[str, int]:
        """By region: the step at which a technology's curve has started."""
        columns = (self.ledger.get(key, []) for key in ("technology", "region", "step"))
        first: dict[str, int] = {}
        for name, region, step in zip(*columns, strict=True):
            if name == technology:
                first[region] = min(step, first.get(region, step))
        return first

    def entries(self, following: Horizon | None = None) -> pd.DataFrame:
        """The ledger as a later solve sees it, to which all that was built is inherited."""
        entries = as_entries(self.ledger)
        if self.one_year_of and following is not None:
            last = (entries["step"] == len(self.years) - 1) & (entries["origin"] == BUILT)
            lasted = max(following.years[0] - self.years[-1], 1)
            entries.loc[last & entries["technology"].isin(self.one_year_of), "experience"] *= lasted
        return entries.assign(origin=entries["origin"].mask(entries["origin"] == BUILT, INHERITED))


def as_entries(columns: Columns) -> pd.DataFrame:
    """A ledger as a table, from the columns in which it is stored."""
    kinds = dict.fromkeys(ENTRY, object) | {"step": int, "experience": float}
    return pd.DataFrame({key: pd.Series(columns.get(key, []), dtype=kinds[key]) for key in ENTRY})


def entries_for(
    members: pd.DataFrame, now: int, origin: ArrayLike, experience: ArrayLike
) -> pd.DataFrame:
    """An entry for each member with any experience, in its `period` after `now` earlier ones."""
    entries = members[["technology", "region", "component", "name"]].assign(
        step=now + members["period"], origin=origin, experience=np.asarray(experience, dtype=float)
    )
    entries = entries.loc[entries["experience"] != 0, ENTRY]
    if not members["scenario"].any():
        return entries
    return entries.groupby(ENTRY[:-1], sort=False, as_index=False).sum()


@dataclass(frozen=True)
class OwnExperience:
    """O of one technology in one region, from the period in which a chain first had it."""

    name: str
    region: str
    initial: float
    inside: Array
    """At the start of each period."""
    built: Array
    """What earlier solves bought in each period."""


def opening_entries(
    name: str,
    technology: Technology,
    members: pd.DataFrame,
    horizon: Horizon,
    history: History,
    problems: list[str],
) -> list[pd.DataFrame]:
    """What this network adds to a technology's ledger: new curves' starts, and fixed capacity."""
    past = history.first_steps(name)
    regions, now = sorted(members["region"].unique()), len(history.years)
    given = _stated_starts(technology, regions, past, problems)
    since = _first_steps([r for r in regions if r not in past], members, past, history)
    starts = pd.DataFrame(
        [(name, r, step, "", "", INITIAL, given.get(r, 0.0)) for r, step in since.items()],
        columns=ENTRY,
    )
    if technology.driver != "capacity":
        return [starts]
    counted = (members["coupling"] * members["probability"]).to_numpy()
    within = members["period"].to_numpy() < len(horizon.years)
    continues = members["region"].isin(list(past)).to_numpy()
    opens = ~continues & (members["period"] == 0).to_numpy()
    standing, bought = (members["existing"] - members["bought"]).to_numpy(), members["bought"]
    if history.years:
        is_new = np.maximum(members["build_year"], members["stated_in"]) > history.years[-1]
        opens &= ~(is_new & (members["region"].map(since) < now)).to_numpy()
    if past:
        # What earlier networks and periods held is in the ledger already.
        standing = np.maximum(standing - members["repeated"], 0).where(is_new | ~continues, 0)
        bought = bought.where(members["bought_in"] >= horizon.years[0], 0)
    # A stated initial experience includes what stands at the start.
    included = opens & members["region"].isin(list(given)).to_numpy()
    origin = np.where(opens, INITIAL, COMMITTED)
    fixed = entries_for(members, now, origin, counted * standing * (within & ~included))
    earlier = entries_for(members, now, INHERITED, counted * bought * within)
    by_assets = fixed["region"][fixed["origin"] == INITIAL]
    steps = fixed["step"].mask(fixed["origin"] == INITIAL, fixed["region"].map(since))
    fixed = fixed.assign(step=steps.astype(int))
    return [starts[~starts["region"].isin(by_assets)], fixed, earlier]


def _first_steps(
    regions: list[str], members: pd.DataFrame, past: Mapping[str, int], history: History
) -> dict[str, int]:
    """The step at which the curve of each new region starts.

    A curve whose assets appear late starts with the others, as in a pathway. One that is newly
    stated for assets that were there before starts now.
    """
    now = len(history.years)
    if not past:
        return dict.fromkeys(regions, 0 if history.had_none_of(members) else now)
    is_regrouped = GLOBAL in [*past, *regions]
    stood = set(members["region"][members["repeated"] > 0])
    return {r: now if is_regrouped or r in stood else min(past.values()) for r in regions}


def summed(entries: pd.DataFrame, steps: int) -> dict[tuple[str, str], OwnExperience]:
    """The own experience of each technology and region that has entries."""
    keys = list(zip(entries["technology"].tolist(), entries["region"].tolist(), strict=True))
    numbers = {key: k for k, key in enumerate(dict.fromkeys(keys))}
    curve = np.array([numbers[key] for key in keys], dtype=np.intp)
    step, amount = entries["step"].to_numpy(np.intp), entries["experience"].to_numpy(float)
    is_purchase = entries["origin"].isin(PURCHASES).to_numpy()
    arrived, built = np.zeros((2, len(numbers), steps))
    np.add.at(arrived, (curve, step), np.where(is_purchase, 0, amount))
    np.add.at(built, (curve, step), np.where(is_purchase, amount, 0))
    inside = arrived.cumsum(axis=1)
    inside[:, 1:] += built.cumsum(axis=1)[:, :-1]
    initial = np.bincount(curve, amount * (entries["origin"] == INITIAL), len(numbers))
    since = np.full(len(numbers), steps)
    np.minimum.at(since, curve, step)
    return {
        key: OwnExperience(*key, float(initial[k]), inside[k, since[k] :], built[k, since[k] :])
        for key, k in numbers.items()
    }


def limit_of(technology: Technology, region: str) -> float:
    """`max_experience` in one region."""
    limit = technology.max_experience
    limit = limit.get(region) if isinstance(limit, dict) else limit
    return math.inf if limit is None else limit


def _stated_starts(
    technology: Technology, regions: list[str], known: Collection[str], problems: list[str]
) -> dict[str, float]:
    for key in ("initial_experience", "max_experience"):
        problems += region_problems(technology, key, regions, known)
    given = technology.initial_experience
    if not isinstance(given, dict):
        return {} if given is None else dict.fromkeys(regions, given)
    return given


def region_problems(
    technology: Technology, key: str, regions: list[str], known: Collection[str] = ()
) -> list[str]:
    """Misspelt regions in a parameter, given this network's `regions` and those `known` before."""
    table, choices = getattr(technology, key), [*regions, *known]
    # A table may cover more regions than the network, unless that hides a misspelling.
    if not isinstance(table, dict) or all(r in table or r in known for r in regions):
        return []
    return [
        f"{key} names the region {region!r}, which has no members. {suggestion(region, choices)}"
        for region in table
        if region not in choices
    ]


@dataclass(frozen=True)
class Timeline:
    """One curve over the periods of earlier networks and of this one, at the start of each."""

    inside: Array
    """O: the curve's own experience inside the model's scope, with nothing forgotten."""
    built: Array
    """What earlier solves bought of it within each period, in this network too."""
    world: Array
    """W: the part of the rest of the world that counts."""
    start: Array
    """E: all that counts for the curve."""
    gained: Array
    """What their purchases, on all curves, add to E within each period."""
    growth: Array
    """The world's growth within each period, where the cost is averaged over that."""
    retention: Array
    """The share of the period before's experience that is not forgotten."""
    progress: Array
    """T_p, or NaN before `from_year`."""
    reference: float
    """E_ref."""
    past: int
    """How many of the periods belong to earlier networks."""
    is_nominal: bool = False
    """Whether E_ref is a stand-in. A curve whose rates are all 0 needs no experience."""
    born: int = 0
    """The position of the first period with experience, if nothing can be built before it."""

    @property
    def own_at_end(self) -> Array:
        """O at the end of each of this network's periods."""
        return (self.inside + self.built)[self.past :]

    @property
    def at_end(self) -> Array:
        """E at the end of each of this network's periods, but for the world's growth in it."""
        return (self.start + self.gained)[self.past :]

    def pricing(self, lag: int) -> tuple[Array, Array]:
        """The experience and the world's growth that price each of this network's periods."""
        periods = np.arange(self.past, len(self.inside))
        source = np.maximum(periods - max(lag - 1, 0), 0)
        # Experience prices nothing on a flat curve or before `from_year`, so there may be none.
        unused = (self.is_nominal | np.isnan(self.progress[periods])) & (self.start[source] <= 0)
        unused |= source < self.born
        return np.where(unused, self.reference, self.start[source]), self.growth[source]


@dataclass(frozen=True)
class Inflow:
    """All that counts for one curve, by period, before any of it is forgotten."""

    years: Array
    total: Array
    """At the start of each period."""
    built: Array
    """The part of it that an earlier solve added within each period."""
    growth: Array
    first_purchase: float
    """The position of the first period in which the curve's own members can be built."""


def _timeline(
    technology: Technology, inflow: Inflow, inside: Array, built: Array, world: Array, past: int
) -> Timeline:
    """The timeline of a curve whose own experience is `inside`, after earlier solves' `built`."""
    years = inflow.years
    retention = (1 - technology.forgetting) ** np.diff(years, prepend=years[0])
    unbuilt = inflow.total - (inflow.built.cumsum() - inflow.built)
    rates = [*technology.rates, *(stage.learning_rate for stage in technology.stages or ())]
    # A curve whose first experience comes with its first members starts then.
    born = int((unbuilt > 0).argmax())
    if not any(rates) or born > inflow.first_purchase or inflow.built[:born].any():
        born = 0
    learns = (years >= (technology.from_year or -np.inf)) & (np.arange(len(years)) >= born)
    first = int(learns.argmax()) if learns.any() else len(years) - 1
    averaged = technology.rest_of_world_timing == "average"
    reference = float(_remembered(unbuilt, np.zeros(len(years)), retention)[first])
    is_nominal = reference <= 0 and not any(rates)
    return Timeline(
        inside,
        built,
        world,
        start=_remembered(inflow.total, inflow.built, retention),
        gained=inflow.built,
        growth=inflow.growth if averaged else np.zeros(len(years)),
        retention=retention,
        progress=np.where(learns, _progress(technology, np.maximum(years, years[first])), np.nan),
        reference=1.0 if is_nominal else reference,
        past=past,
        is_nominal=is_nominal,
        born=born,
    )


def _remembered(total: Array, built: Array, retention: Array) -> Array:
    """E at the start of each period: equation (3)."""
    if (retention == 1).all():
        return total
    start, arrivals = total.copy(), np.maximum(np.diff(total) - built[:-1], 0)
    for p in range(1, len(start)):
        start[p] = retention[p] * (start[p - 1] + built[p - 1]) + arrivals[p - 1]
    return start


def _progress(technology: Technology, years: Array) -> Array:
    """T_p, counted from the first of these years: equation (7)."""
    knowledge = _along(technology.research or {0: 1.0}, years)
    exponent = np.log2(1 - (technology.research_rate or 0))
    return (1 - technology.trend) ** (years - years[0]) * (knowledge / knowledge[0]) ** exponent


def _world_in(technology: Technology, years: Array) -> Array:
    """W, the part of the rest of the world that counts."""
    return technology.spillover * _along(technology.rest_of_world or {0: 0.0}, years)


def _along(path: dict[int, float], years: Array) -> Array:
    return np.interp(years, list(path), list(path.values()))


def path_problems(technology: Technology, horizon: Horizon) -> list[str]:
    """A problem if `rest_of_world` starts after a pathway's first period."""
    first_known = min(technology.rest_of_world or [horizon.years[0]])
    if not horizon.has_periods or first_known <= horizon.years[0]:
        return []
    return [
        f"rest_of_world starts in {first_known}, after the first period. "
        f"Add a value for {horizon.years[0]} or earlier."
    ]


def exchange_matrix(stocks: list[OwnExperience], technologies: Mapping[str, Technology]) -> Array:
    """A, the weight of each own experience in each E: equation (2)."""
    names, regions = np.array([(s.name, s.region) for s in stocks], dtype=object).T
    exchange = np.eye(len(stocks))
    for k, stock in enumerate(stocks):
        technology, at_home = technologies[stock.name], regions == stock.region
        exchange[k, (names == stock.name) & ~at_home] = technology.regional_spillover
        for name, weight in _teachers(stock.name, technologies).items():
            same_regions = technologies[name].by == technology.by
            exchange[k, (names == name) & (at_home | (not same_regions))] = weight
    return exchange


def timelines(
    stocks: list[OwnExperience],
    exchange: Array,
    technologies: Mapping[str, Technology],
    horizon: Horizon,
    past_years: list[int],
    first_purchases: list[float],
) -> list[Timeline]:
    """The timeline of each curve, with what it gains from the others."""
    years = np.concatenate([past_years, horizon.years])
    ends = np.concatenate([years[1 : len(past_years) + 1], horizon.ends])
    inside, built = np.zeros((2, len(stocks), len(years)))
    for k, stock in enumerate(stocks):
        since = len(years) - len(stock.inside)
        inside[k, since:], built[k, since:] = stock.inside, stock.built
    worlds = {name: _world_in(t, np.stack([years, ends])) for name, t in technologies.items()}
    found = []
    for stock, weights, first_purchase in zip(stocks, exchange, first_purchases, strict=True):
        taught = _teachers(stock.name, technologies).items()
        world, at_end = worlds[stock.name] + sum(weight * worlds[name] for name, weight in taught)
        own = slice(len(years) - len(stock.inside), None)
        total, gained = weights @ inside + world, weights @ built
        past = len(stock.inside) - len(horizon.years)
        inflow = Inflow(
            years[own], total[own], gained[own], (at_end - world)[own], past + first_purchase
        )
        technology, own_world = technologies[stock.name], worlds[stock.name][0, own]
        found.append(_timeline(technology, inflow, stock.inside, stock.built, own_world, past))
    return found


def teacher_problems(
    name: str, technologies: Mapping[str, Technology], awaited: Collection[str]
) -> list[str]:
    """What is wrong with a technology's `learns_from`. Those that are `awaited` may be missing."""
    problems = []
    for teacher, weight in (technologies[name].learns_from or {}).items():
        if teacher == name:
            problems.append(
                "learns_from names the technology itself. Leave it out; for its other regions, "
                "use regional_spillover."
            )
        elif teacher not in technologies and teacher not in awaited:
            others = [other for other in technologies if other != name]
            problems.append(
                f"learns_from names {teacher!r}, which is no technology. Add it, or leave it out. "
                + (suggestion(teacher, others) if others else "There are no others yet.")
            )
        elif weight and teacher in technologies and technologies[teacher].driver == "output":
            problems.append(
                f"learns_from cannot be combined with the driver='output' of {teacher!r}, as a "
                "highest output so far is no stock that can be passed on. Drop one of them."
            )
    return problems


def _teachers(name: str, technologies: Mapping[str, Technology]) -> dict[str, float]:
    teachers = technologies[name].teachers.items()
    return {other: weight for other, weight in teachers if other in technologies and other != name}
