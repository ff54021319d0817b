"""The assets that get no vintages: existing capacity, and what is sized once.

What the horizons repeat becomes one asset. A capacity that rises or falls becomes tranches with
their own dates, and any other change starts a copy.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pypsa_learning.members.pypsa_inputs import Join, joined_as
from pypsa_learning.pathways.horizons import PORT, Listings, carries_horizon, differs, fingerprints
from pypsa_learning.pathways.sites import any_of_site

# A change in an attribute with one of these rules makes no other asset.
_INCIDENTAL = (Join.FIRST, Join.INVESTMENT, Join.RESTATED, Join.DATES)


def make_stock(listings: Listings, rows: pd.DataFrame) -> pd.DataFrame:
    """Assets with the columns of `rows`, and the `row` from which each takes its attributes."""
    if rows["buildable"].all() and not rows["existing"].any():
        return rows.iloc[:0]
    listed = _listed(listings, rows)
    standing = pd.concat([listed[listed["alive"]], _carried_on(listings, listed)])
    standing = standing.sort_values(["site", "period"], ignore_index=True)
    parts = _parts(listings, standing)
    parts = parts.assign(grown=_grown(standing, parts), **_dates(listings, parts))
    parts["name"] = _names(listings, parts)
    idle = _never_standing(listings, listed[~listed["site"].isin(parts["site"])])
    stock = pd.concat([parts, idle]) if len(idle) else parts
    return stock.assign(vintage=False).sort_values("site", kind="stable")


def _listed(listings: Listings, rows: pd.DataFrame) -> pd.DataFrame:
    """Of a buildable row, only the existing capacity belongs here, as a fixed asset."""
    divisible = _divisible(listings, rows)
    listed = rows.assign(
        row=rows.index,
        capacity=rows["existing"].where(rows["buildable"], rows["capacity"]),
        extendable=rows["extendable"] & ~rows["buildable"],
        identity=_identity(listings, rows, divisible),
        divisible=divisible | rows["buildable"],
        has_vintages=any_of_site(rows, rows["buildable"]),
        keeps_technology=rows["buildable"],
        carried=False,
        repeats=False,
    )[~rows["buildable"] | (rows["existing"] > 0)]
    by_site = listed.groupby("site")
    # A later network describes new plants there, not the ones that stand.
    listed["identity"] = listed["identity"].mask(
        listed["buildable"], by_site["identity"].transform("first")
    )
    listed["only_listing"] = by_site["row"].transform("size") == 1
    return listed


def _identity(listings: Listings, rows: pd.DataFrame, divisible: pd.Series) -> pd.Series:
    """A number that two horizons share if one asset, or tranches of it, can stand for both."""
    defaults, component = listings.defaults, listings.component
    constant = defaults.index[~defaults["varying"] & (defaults["status"] != "Output")]
    constant = listings.static.columns.intersection(constant)
    keys = [key for key in constant if joined_as(component, key) not in _INCIDENTAL]
    fixed, sized = ~rows["extendable"], rows["extendable"] & ~rows["buildable"]
    free = sized & rows["free"]
    further = {
        "sized": sized,
        "capacity": rows["capacity"].where(fixed & ~divisible),
        "least": rows["least"].where(free),
        "most": rows["most"].where(free & ~rows["retirable"]),
        # PyPSA sums a generator's energy over all the periods in which it is active.
        "period": rows["period"].where(rows["energy_limited"] & (fixed | free)),
        "curves": rows["piecewise"],
    }
    return fingerprints(pd.concat([listings.static[keys], pd.DataFrame(further)], axis=1))


def _divisible(listings: Listings, rows: pd.DataFrame) -> pd.Series:
    """Whether each row's site could be split into tranches that together act as it does."""
    whole = listings.column("committable", False).astype(bool) | np.isinf(rows["capacity"])
    whole |= listings.states("marginal_cost_quadratic", "maintainable")
    whole |= rows["extendable"] & ~rows["buildable"] & ~(rows["retirable"] & (rows["least"] == 0))
    return ~any_of_site(rows, whole) & ~rows["indivisible"]


def _carried_on(listings: Listings, listed: pd.DataFrame) -> pd.DataFrame:
    """Rows for the later periods of dated capacity that one network alone lists.

    PyPSA-Eur adds the existing plants to its first network only.
    """
    horizons = listings.horizons
    dated = listed["dated"] | (listed["buildable"] & np.isfinite(listed["lifetime"]))
    once = listed[listed["only_listing"] & listed["active"] & dated]
    ports = listings.static.loc[once["row"], [k for k in listings.static if PORT.fullmatch(k)]]
    later = [once.iloc[:0]]
    for period, (year, n) in enumerate(zip(horizons.years, horizons.networks, strict=True)):
        lasts = (once["build_year"] <= year) & (year < once["build_year"] + once["lifetime"])
        connected = ports.fillna("").isin(["", *n.c.buses.static.index]).all(axis=1)
        chosen = once[lasts & connected & (once["period"] < period)]
        identity = chosen["identity"].mask(chosen["energy_limited"], -period)
        later.append(chosen.assign(period=period, identity=identity, carried=True))
    carried = pd.concat(later)
    listings.note(carried["name"], "are in one network only, and stay for their lifetime")
    return carried


def _parts(listings: Listings, standing: pd.DataFrame) -> pd.DataFrame:
    """One row for each asset, with its `first` and `last` period.

    `standing` has a row for each site and period. A `run` of them is one asset, unless its capacity
    changes, which makes tranches of it.
    """
    same = standing["site"].diff().eq(0) & standing["period"].diff().eq(1)
    # What the previous network stated has reached the end of its life, so all of this is new.
    replaced = same & ((standing["build_year"] + standing["lifetime"]).shift() <= standing["year"])
    replaced &= (standing["build_year"].diff() > 0) & ~standing["extendable"]
    run = (~(same & standing["identity"].diff().eq(0)) | replaced).cumsum()
    standing = standing.assign(run=run)
    by_run = standing.groupby("run")
    runs = standing.assign(
        first=standing["period"],
        last=by_run["period"].transform("max"),
        carried=by_run["carried"].transform("any"),
        least=by_run["least"].transform("max"),
        most=by_run["most"].transform("min"),
        tranche=False,
    )[~run.duplicated()]
    runs["keeps_technology"] |= runs["carried"]
    runs["repeats"] = runs["site"].duplicated() & ~replaced[runs.index]
    changes = differs(standing[["capacity"]], run) & standing["divisible"]
    _check_sized_once(listings, standing[~changes], runs[~runs["run"].isin(run[changes])])
    if not changes.any():
        return runs
    tranches = pd.DataFrame(
        [
            (number, *tranche)
            for number, steps in standing[changes].groupby("run")
            for tranche in _tranches(steps["period"].tolist(), steps["capacity"].tolist())
        ],
        columns=["run", "first", "last", "capacity"],
    )
    tranches = tranches.merge(runs.drop(columns=["first", "last", "capacity"]))
    tranches = tranches.assign(least=0.0, most=tranches["capacity"], tranche=True)
    return pd.concat([runs[~runs["run"].isin(tranches["run"])], tranches], ignore_index=True)


def _tranches(periods: list[int], capacities: list[float]) -> Iterator[tuple[int, int, float]]:
    """The first period, last period and size of each. The oldest capacity retires first."""
    open_tranches: list[tuple[int, float]] = []
    noise = 1e-7 * max(capacities)
    for period, capacity in zip([*periods, periods[-1] + 1], [*capacities, 0.0], strict=True):
        excess = sum(size for _, size in open_tranches) - capacity
        if excess < -noise:
            open_tranches.append((period, -excess))
        while excess > noise:
            first, size = open_tranches.pop(0)
            if size > excess + noise:
                open_tranches.insert(0, (first, size - excess))
                size = excess
            yield first, period - 1, size
            excess -= size


def _grown(standing: pd.DataFrame, parts: pd.DataFrame) -> pd.Series:
    """The capacity of each copy by which its site has grown since it was last listed."""
    rise = standing.groupby("site")["capacity"].diff().clip(lower=0)
    rise = rise.set_axis(pd.MultiIndex.from_frame(standing[["site", "period"]]))
    rise = rise.reindex(pd.MultiIndex.from_frame(parts[["site", "first"]])).to_numpy()
    starting = parts.groupby(["site", "first"])["capacity"].transform("sum")
    return (rise * parts["capacity"] / starting).fillna(0).where(parts["repeats"], 0.0)


def _check_sized_once(listings: Listings, standing: pd.DataFrame, runs: pd.DataFrame) -> None:
    """Report on extendable assets without vintages, whose one size serves all their periods."""
    sized = runs[runs["extendable"] & ~runs["free"]]
    listings.refuse(
        sized["label"][runs["site"].duplicated(keep="last")[sized.index]],
        "are sized once for all periods, so they must stay extendable and alike in all later "
        "horizons but for their costs, limits and time series. Align them, or make them fixed.",
    )
    other_terms = differs(standing[["least", "most", "cost"]], standing["run"])
    varies = sized["run"].isin(standing["run"][other_terms])
    listings.refuse(
        sized["label"][varies & (sized["least"] > sized["most"])],
        "are sized once for all periods, but one horizon's minimum capacity is above another's "
        "maximum. Align them.",
    )
    listings.warn(
        sized["label"][varies],
        "are sized once for all periods: at their first horizon's cost, and within the capacity "
        "limits of every horizon.",
    )
    if len(listings.horizons) > 1:
        listings.note(
            runs["label"][runs["extendable"] & ~runs["retirable"] & ~runs["repeats"]],
            "are sized once for all periods, as vintages would change their impedance, inflow, "
            "set points or piecewise data",
        )


def _dates(listings: Listings, parts: pd.DataFrame) -> dict[str, pd.Series]:
    """Dates that make each part active in just its periods; its own wherever they do."""
    years, ends = listings.horizons.years, listings.horizons.ends
    before = np.append(-np.inf, years)[parts["first"]]
    after = np.append(years[1:], np.inf)[parts["last"]]
    first, last = years[parts["first"]], years[parts["last"]]
    stated_end = parts["build_year"] + parts["lifetime"]
    fits = (before < parts["build_year"]) & (parts["build_year"] <= first)
    build_year = parts["build_year"].where(fits, first)
    if len(years) == 1:
        build_year = build_year.where(stated_end > last, first)
    end = pd.Series(ends[parts["last"]], parts.index, dtype=float)
    lifetime = end - build_year
    for candidate in (stated_end - build_year, parts["lifetime"]):
        end = build_year + candidate
        lifetime = lifetime.mask((last < end) & (end <= after), candidate)
    listings.refuse(
        parts["label"][parts["extendable"] & parts["annuitised"] & (lifetime != parts["lifetime"])],
        "are sized once, but their lifetime, which sets the annuity of their overnight_cost, does "
        "not match the horizons that list them. State their cost as capital_cost.",
    )
    return {"build_year": build_year, "lifetime": lifetime}


def _names(listings: Listings, parts: pd.DataFrame) -> pd.Series:
    """A name that holds its network's year stays, unless the asset stands for other names too."""
    horizons = listings.horizons
    first, last = (
        pd.Series(horizons.years[parts[key]], parts.index).astype(str).astype(object)
        for key in ("first", "last")
    )
    like_no_vintage = parts["has_vintages"] | any_of_site(parts, parts["tranche"])
    suffix = (" " + first + " to " + last).where(like_no_vintage, "-" + first)
    names = parts["label"] + suffix.where(parts["site"].duplicated(keep=False), "")
    its_own = (parts["first"] == parts["last"]) & ~parts["tranche"] & ~parts["buildable"]
    its_own &= carries_horizon(listings).to_numpy()[parts["row"]] & ~parts["carried"]
    return names.mask(its_own, parts["name"])


def _never_standing(listings: Listings, listed: pd.DataFrame) -> pd.DataFrame:
    """Inactive and retired assets stay in the tables, and out of the model."""
    idle = listed[listed["active"] | ~listed["has_vintages"]].drop_duplicates("site")
    years = listings.horizons.years
    outside = (idle["build_year"] + idle["lifetime"] <= years[0]) | (idle["build_year"] > years[-1])
    # PyPSA's limits count the energy and the initial level of assets that are out of their time.
    harmless = outside & ~idle["energy_limited"] & ~idle["indivisible"]
    harmless &= ~listings.states("maintainable")[idle.index]
    return idle.assign(name=idle["label"], active=idle["active"] & harmless)
