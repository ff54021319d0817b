"""From the technologies and their experience to the cost model.

A technology has a `CurveEntry` for each region. `cost_model_of` turns those into a curve for each
period, and splits what each purchase weighs in the objective over the state.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from pypsa_learning.curves.cost_model import CostModel
from pypsa_learning.curves.curve import (
    Array,
    PeriodCurves,
    PiecewisePower,
    PowerTerm,
    Shape,
    scaled,
    shape_of,
    staged_power,
    with_floor,
)
from pypsa_learning.errors import some
from pypsa_learning.members.assets import GLOBAL, ROUNDING, Horizon
from pypsa_learning.members.experience import (
    History,
    OwnExperience,
    Timeline,
    exchange_matrix,
    limit_of,
    timelines,
)
from pypsa_learning.parameters.schema import Technology

OUTPUT_VARIABLES = {"Generator": "p", "Link": "p", "Process": "p", "StorageUnit": "p_dispatch"}
# Below this share of E_ref, what is left of the experience is lost in a solver's tolerances.
LEAST_REMEMBERED = 1e-12


@dataclass(frozen=True)
class CurveEntry:
    """One technology in one region."""

    name: str
    region: str
    technology: Technology
    """With only the `packages` that earlier solves have left."""
    timeline: Timeline
    room: float
    """What `max_experience` leaves for the model to add; 0 once all packages are bought."""
    lengths: Array
    """The years that each of this network's periods stands for."""

    @property
    def initial(self) -> float:
        """The experience inside the model at the start of this network."""
        return float(self.timeline.inside[self.timeline.past])

    @property
    def own_limit(self) -> float:
        """The most that the model can add, by `max_experience` and the last package."""
        return min(max(self.room, 0), sum(self.technology.packages or [math.inf]))

    @property
    def from_output(self) -> bool:
        return self.technology.driver != "capacity"

    @property
    def by_record(self) -> bool:
        return self.technology.driver == "output"

    @property
    def label(self) -> str:
        return self.name if self.technology.by is None else f"{self.name} ({self.region})"


def curve_entries(
    own: Mapping[tuple[str, str], OwnExperience],
    present: Mapping[tuple[str, str], float],
    technologies: Mapping[str, Technology],
    horizon: Horizon,
    history: History,
) -> tuple[list[CurveEntry], Array]:
    """The curves that have members, and the matrix A by which they exchange experience.

    Those curves are `present`, each with the position of the first period in which it can build.
    """
    if not present:
        return [], np.eye(0)
    stocks = [own[key] for key in present]
    # Others still learn from what had members in an earlier network only.
    sources = stocks + [
        stock
        for (name, region), stock in own.items()
        if (name, region) not in present
        and name in technologies
        and (region == GLOBAL) == (technologies[name].by is None)
    ]
    exchange = exchange_matrix(sources, technologies)
    first_purchases = [present.get((stock.name, stock.region), math.inf) for stock in sources]
    found = timelines(sources, exchange, technologies, horizon, history.years, first_purchases)
    curves = [
        _what_is_left(stock, technologies[stock.name], timeline, horizon)
        for stock, timeline in zip(stocks, found, strict=False)
    ]
    return curves, exchange[: len(stocks), : len(stocks)]


def _what_is_left(
    stock: OwnExperience, technology: Technology, timeline: Timeline, horizon: Horizon
) -> CurveEntry:
    """Earlier purchases have used up their part of `max_experience`, and the first packages."""
    bought = float(stock.built.sum())
    room = limit_of(technology, stock.region) - stock.initial - bought
    if -ROUNDING * bought <= room < 0:
        room = 0.0
    if technology.packages and bought:
        edges = np.cumsum([0, *technology.packages])
        nearest = edges[np.abs(edges - bought).argmin()]
        at_edge = math.isclose(nearest, bought, rel_tol=ROUNDING, abs_tol=1e-6 * edges[1])
        used = nearest if at_edge else bought
        left = np.diff(edges[edges > used], prepend=used).tolist()
        technology = technology.model_copy(update={"packages": left or None})
        room = room if left else min(room, 0.0)
    return CurveEntry(stock.name, stock.region, technology, timeline, room, horizon.lengths)


def start_problems(entries: list[CurveEntry]) -> list[str]:
    """What is wrong with the experience that the curves of one technology start from."""

    def where(faulty: list[str]) -> str:
        return f" in {some(faulty)}" if entries[0].technology.by else ""

    problems = []
    if empty := [c.region for c in entries if not _has_experience(c)]:
        problems.append(
            f"there is no initial experience{where(empty)}, so doublings cannot be counted. "
            "Give initial_experience: the cumulative capacity at which today's cost holds."
        )
    elif lost := [c.region for c in entries if _least_share(c) < LEAST_REMEMBERED]:
        problems.append(
            f"forgetting leaves less than {LEAST_REMEMBERED:g} of the experience{where(lost)}. "
            "It is the fraction lost each year, not each period: lower it."
        )
    if full := [c.region for c in entries if c.room < -1e-9 * c.initial]:
        problems.append(
            f"max_experience is below the initial experience{where(full)}, with what earlier "
            "solves built. It limits the initial experience plus all that is built, so raise it."
        )
    return problems


def _has_experience(curve: CurveEntry) -> bool:
    timeline = curve.timeline
    pricing = timeline.pricing(curve.technology.lag)[0]
    return 0 < timeline.reference < math.inf and bool((pricing > 0).all())


def _least_share(curve: CurveEntry) -> float:
    if not curve.technology.forgetting:
        return 1.0
    return float(curve.timeline.pricing(curve.technology.lag)[0].min() / curve.timeline.reference)


def output_problems(technology: Technology, members: pd.DataFrame) -> list[str]:
    """A problem if a technology learns from output, and has members whose output cannot count."""
    if technology.driver == "capacity":
        return []
    unfit = members[~members["component"].isin(OUTPUT_VARIABLES) | members["reversible"]]
    if unfit.empty:
        return []
    return [
        f"driver={technology.driver!r} needs members whose output flows one way, unlike "
        f"{some(unfit['name'].unique())}. Keep to {', '.join(OUTPUT_VARIABLES)} with no negative "
        "p_min_pu, as in 'Link:carrier'."
    ]


def shape_for(technology: Technology, progress: float = 1.0) -> PiecewisePower:
    """m(r) in a period whose T_p is `progress`; NaN stands for one before `from_year`."""
    return PiecewisePower.of(_terms_of(technology, progress))


def _period_curves(curves: list[CurveEntry]) -> PeriodCurves:
    reference = np.array([[curve.timeline.reference] for curve in curves])
    start, growth = np.stack([c.timeline.pricing(c.technology.lag) for c in curves], axis=1)
    priced = PeriodCurves(_shapes(curves, start / reference), reference, start, growth)
    for k, technology in enumerate(curve.technology for curve in curves):
        if technology.packages and not technology.beyond_own_build:
            # With a lag, all packages of a period pay the price at an earlier edge.
            first_unit = technology.package_price == "first_unit" or technology.lag > 0
            priced = priced.in_packages(k, technology.packages, first_unit)
    return priced


def _curvature_ratios(curve: CurveEntry) -> Array:
    """For each period, a bound on how many times as much the next one bends: equation (17)."""
    technology, timeline = curve.technology, curve.timeline
    progress, retention = timeline.progress[timeline.past :], timeline.retention[timeline.past :]
    ratios = np.ones(len(progress))
    exponents = [_exponents(technology, rate) for rate in technology.rates]
    steepest = min(stages[0] for stages in exponents)
    ratios[:-1] = progress[1:] / progress[:-1] * retention[1:] ** steepest
    if technology.floor_mode == "clip" and technology.floor:
        # The next period's curve can still fall where this one's lies flat on the floor.
        ratios[ratios > 1] = np.inf
    if technology.forgetting:
        ratios[:-1] *= retention[1:] * max(map(_flattening, exponents))
    before = np.isnan(progress)
    ratios[:-1][before[:-1]] = np.where(before[1:], 0, np.inf)[before[:-1]]
    return ratios


def _flattening(exponents: list[float]) -> float:
    """How many times as steep as the last stage the first is."""
    if exponents[0] == exponents[-1]:
        return 1.0
    return exponents[0] / exponents[-1] if exponents[-1] else math.inf


def _shapes(curves: list[CurveEntry], relative_start: Array) -> Shape | PiecewisePower:
    progress = np.array([c.timeline.progress[c.timeline.past :] for c in curves])
    technologies = [curve.technology for curve in curves]
    plain = all(len(t.rates) == 1 and not (t.stages or t.forgetting) for t in technologies)
    if plain and (progress == 1).all():
        shapes = [shape_of(next(iter(t.rates)), t.floor, t.floor_mode) for t in technologies]
        return Shape(*np.array(shapes).T[:, :, None])
    rows = zip(technologies, progress.tolist(), strict=True)
    return PiecewisePower.stacked(
        [[_terms_of(t, T) for T in row] for t, row in rows], relative_start
    )


def _terms_of(technology: Technology, progress: float) -> list[PowerTerm]:
    """The mean of the rates' curves: equation (8)."""
    if math.isnan(progress):
        return [PowerTerm(1.0)]
    doublings = [stage.doublings for stage in technology.stages or ()]
    floor, terms = (technology.floor, technology.floor_mode == "clip"), []
    for rate, probability in technology.rates.items():
        power = list(staged_power(_exponents(technology, rate), doublings))
        terms += scaled(with_floor(scaled(power, progress), *floor), probability)
    return terms


def _exponents(technology: Technology, final_rate: float) -> list[float]:
    rates = [*(stage.learning_rate for stage in technology.stages or ()), final_rate]
    return [shape_of(rate, technology.floor, technology.floor_mode).exponent for rate in rates]


def payers(curves: list[CurveEntry], exchange: Array) -> NDArray[np.intp]:
    """The curve whose state carries each curve's purchases.

    Regions that share all their experience pay the same factors. Put on the first of them,
    their purchases are those of one global curve, and as easy to bound.
    """
    first: dict[tuple, int] = {}
    keys = (
        (c.name, weights.tobytes(), c.timeline.start.tobytes(), c.timeline.reference)
        for c, weights in zip(curves, exchange, strict=True)
    )
    return np.array([first.setdefault(key, k) for k, key in enumerate(keys)])


def cost_model_of(curves: list[CurveEntry], exchange: Array, purchases: pd.DataFrame) -> CostModel:
    """The exact cost function of these curves, which share experience by the matrix `exchange`.

    `purchases` names the `curve` that each adds to and the `payer` that carries its cost.
    """
    priced = _period_curves(curves)
    size = priced.start.shape
    curve, payer, period = (purchases[key].to_numpy() for key in ("curve", "payer", "period"))
    coupling = purchases["coupling"].to_numpy()
    per_unit = purchases["weight"].to_numpy() / coupling
    least, least_paid = np.full((2, *size), np.inf)
    most, most_free, adding, paying = np.zeros((4, *size))
    np.minimum.at(least, (payer, period), per_unit)
    np.maximum.at(most, (payer, period), per_unit)
    np.minimum.at(least_paid, (curve, period), np.where(per_unit > 0, per_unit, np.inf))
    potential = coupling * np.maximum(purchases["most"] - purchases["existing"], 0).to_numpy()
    np.add.at(most_free, (curve, period), np.where(per_unit > 0, 0, potential))
    np.add.at(adding, (curve, period), 1)
    np.add.at(paying, (payer, period), 1)
    # Output adds experience in any period, and nothing on a curve is paid for it.
    sums_output = np.array([c.from_output and not c.by_record for c in curves])
    adding[sums_output] += 1
    most_free[sums_output] = np.inf
    output_years = np.where(sums_output[:, None], curves[0].lengths, np.nan)
    adding = (exchange > 0) @ adding
    return CostModel(
        priced,
        lag=np.array([c.technology.lag for c in curves]),
        # Experience that another curve's members can add costs this curve nothing.
        least_weight=np.where(adding > paying, 0, np.minimum(least, most)),
        most_weight=most,
        output_record=np.array([c.initial if c.by_record else np.nan for c in curves]),
        retention=np.array([c.timeline.retention[c.timeline.past :] for c in curves]),
        curvature_ratio=np.array([_curvature_ratios(c) for c in curves]),
        idle=adding == 0,
        least_paid=least_paid,
        most_free=most_free,
        exchange=sparse.csr_array(exchange),
        output_years=output_years if sums_output.any() else None,
    )


def spend_matrix(model: CostModel, purchases: pd.DataFrame) -> sparse.csr_array:
    """The flattened x as a function of each purchase's new capacity: equation (13)."""
    at = purchases["payer"].to_numpy(), purchases["period"].to_numpy()
    coupling, weight = (purchases[key].to_numpy() for key in ("coupling", "weight"))
    excess, unit = weight - model.weight[at] * coupling, model.spend_weight[at]
    spends = np.flatnonzero((unit > 0) & (excess > 1e-13 * weight))
    rows = np.ravel_multi_index(at, model.size)[spends]
    shape = model.least_weight.size, len(purchases)
    return sparse.csr_array((excess[spends] / unit[spends], (rows, spends)), shape=shape)
