"""The pace of building, as rows and columns of our own: a <= (1 + g)^L a_before + seed."""

import copy
from dataclasses import replace

import numpy as np
from scipy import sparse


def with_growth(plain, technologies):
    """The model with a row for each limit, and a column for what is built beyond each rate."""
    limits, mark_ups = [], []
    for t in technologies.values():
        for members in _by_region(plain.system, t):
            for p in plain.open_periods:
                if p == 0 and "growth_start" not in t:
                    continue
                if "growth_rate" in t:
                    limits.append(_excess(plain, t, members, p, t["growth_rate"]))
                price, before = _least_price(plain, t, members, p), 0.0
                for rate, mark_up in t.get("growth_costs", {}).items():
                    mark_ups.append(
                        (_excess(plain, t, members, p, rate), (mark_up - before) * price)
                    )
                    before = mark_up
    # What stands already is not held to a limit.
    is_free = np.append(plain.program.lower < plain.program.upper, False)
    return _extended(plain, [row for row in limits if row[is_free].any()], mark_ups)


def _by_region(system, t):
    if not {"growth_rate", "growth_costs"} & set(t):
        return []
    members = [asset for asset in system.assets if asset.carrier in t["members"]]
    if t.get("growth_by", t.get("by")) != "country":
        return [members]
    countries = sorted({asset.country for asset in members})
    return [[asset for asset in members if asset.country == country] for country in countries]


def _length(system, p):
    return system.years[p] - system.years[p - 1] if p else system.first_span


def _arrives(system, asset, p):
    return [asset.is_active(year) for year in system.years[: p + 1]] == [False] * p + [True]


def _pace(plain, t, members, p):
    """a_p as a row on the plan, and last its constant."""
    system, row = plain.system, np.zeros(len(plain.units) + 1)
    for asset in members:
        factor = t["members"][asset.carrier]
        column = plain.capacity_column(asset) if asset.extendable else None
        if t.get("growth_of") != "capacity":
            if column is not None and _arrives(system, asset, p):
                row[column] += factor * plain.units[column] / _length(system, p)
                row[-1] -= factor * asset.existing / _length(system, p)
        elif asset.is_active(system.years[p]) and column is None:
            row[-1] += factor * asset.existing
        elif asset.is_active(system.years[p]):
            row[column] += factor * plain.units[column]
    return row


def _excess(plain, t, members, p, rate):
    """The capacity beyond what a rate allows in a period, in units of the load."""
    length, constant = (
        _length(plain.system, p),
        np.eye(1, len(plain.units) + 1, len(plain.units))[0],
    )
    before = _pace(plain, t, members, p - 1) if p else t["growth_start"] * constant
    allowed = (1 + rate) ** length * before + t.get("growth_seed", 0) * constant
    years = 1 if t.get("growth_of") == "capacity" else length
    return (_pace(plain, t, members, p) - allowed) * years / plain.system.power


def _least_price(plain, t, members, p):
    system = plain.system
    prices = [
        asset.cost * system.weight_of(asset) / t["members"][asset.carrier]
        for asset in members
        if asset.extendable and _arrives(system, asset, p)
    ]
    return min(prices, default=0.0) * system.power / plain.money


def _extended(plain, limits, mark_ups):
    if not limits and not mark_ups:
        return plain
    count, program, wider = len(mark_ups), plain.program, copy.copy(plain)
    rows = np.array([*limits, *(row for row, _ in mark_ups)])
    beyond = np.vstack([np.zeros((len(limits), count)), -np.eye(count)])
    wider.program = replace(
        program,
        cost=np.append(program.cost, [price for _, price in mark_ups]),
        lower=np.append(program.lower, np.zeros(count)),
        upper=np.append(program.upper, np.full(count, np.inf)),
        matrix=sparse.hstack([program.matrix, sparse.csr_array((len(program.row_lower), count))]),
    ).with_rows(np.hstack([rows[:, :-1], beyond]), np.full(len(rows), -np.inf), -rows[:, -1])
    wider.units = np.append(plain.units, np.ones(count))
    wider.is_integer = np.append(plain.is_integer, np.zeros(count, dtype=bool))

    def plan_in(n):
        x = plain.plan_in(n)
        return np.append(x, np.maximum(rows[len(limits) :] @ np.append(x, 1), 0))

    wider.plan_in = plan_in
    return wider
