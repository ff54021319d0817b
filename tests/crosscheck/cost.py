"""What learning adds to plain PyPSA's objective, after docs/formulation.md.

The levels z may be numbers or SCIP's expressions, so both get their experience from here.
"""

import math

import numpy as np

from crosscheck.curve import Curve


class Learner:
    """One technology in one region."""

    def __init__(self, system, name, t, region):
        self.system, self.name, self.t, self.region = system, name, t, region
        self.periods = range(len(system.years))
        self.is_output = "driver" in t
        self.is_record = t.get("driver") == "output"
        self.members = [
            asset
            for asset in system.assets
            if asset.carrier in t["members"] and region in (None, asset.country)
        ]
        self.first = next(p for p in self.periods if system.years[p] >= t.get("from_year", 0))
        self.curves = [Curve(t, self._progress(p)) for p in self.periods]
        self.edges = np.cumsum([0.0, *t["packages"]]) if "packages" in t else None
        is_alone = not any(map(t.get, ("regional_spillover", "learns_from", "forgetting", "lag")))
        self.pays_by_package = "packages" in t and is_alone
        existing = np.cumsum([self._existing(p) for p in self.periods])
        initial = t.get("initial_experience", existing[0])
        self.initial = initial[region] if isinstance(initial, dict) else initial
        self.unbuilt = self.initial + (existing - existing[0]) * (not self.is_output)
        path = t.get("rest_of_world", {0: 0.0})
        dates = [*system.years, system.years[-1] + system.last_span]
        if system.single_year is not None:
            dates[system.single_year + 1] = dates[system.single_year] + 1
        self.world = t.get("spillover", 1) * np.interp(dates, list(path), list(path.values()))

    def period_of(self, asset):
        years = self.system.years
        return next((p for p in self.periods if asset.is_active(years[p])), None)

    def coupling(self, asset):
        return self.t["members"][asset.carrier]

    def purchases(self):
        """For each new unit: its asset, its period, the cost it sheds and what it pays times M."""
        for asset in self.members:
            period = self.period_of(asset)
            if not asset.extendable or period is None:
                continue
            if period < self.first:
                yield asset, period, 0.0, 0.0
                continue
            first = self._first_vintage(asset)
            share = self.t.get("share", 1)
            if "capital_cost" in self.t:
                share = self.coupling(asset) * self.t["capital_cost"] / first.cost
            if "overnight_cost" in self.t:
                share = self.coupling(asset) * self.t["overnight_cost"] / first.overnight_cost
            basis = asset if self.t.get("vintage_costs") == "keep" else first
            upkeep = self.t.get("fom_share", 0) * asset.fom
            weight = self.system.weight_of(asset)
            shed, paid = share * asset.cost + upkeep, share * basis.cost + upkeep
            if basis is first and self.t.keys() & {"capital_cost", "overnight_cost"}:
                # An amount takes all of the fall since the first vintage, and none of a rise.
                shed = max(share * first.cost - max(first.cost - asset.cost, 0), 0) + upkeep
            yield asset, period, weight * shed, weight * paid

    def _first_vintage(self, asset):
        """An asset with capacity from before the first period is a site of its own."""
        new = [a for a in self.members if not (a.existing and a.build_year < self.system.years[0])]
        if asset not in new:
            return asset
        vintages = [a for a in new if a.site == asset.site and a.extendable]
        counted = [a for a in vintages if (p := self.period_of(a)) is not None and p >= self.first]
        return min(counted, key=self.period_of)

    def _existing(self, p):
        return sum(self.coupling(a) * a.existing for a in self.members if self.period_of(a) == p)

    def _progress(self, p):
        """T_p."""
        year, start = self.system.years[p], self.system.years[self.first]
        stock = self.t.get("research", {0: 1.0})
        now, then = np.interp([year, start], list(stock), list(stock.values()))
        research = (now / then) ** math.log2(1 - self.t.get("research_rate", 0))
        return (1 - self.t.get("trend", 0)) ** (year - start) * research


class LearningCost:
    """`levels` maps each learner to its z by period, after a 0 for the start."""

    def __init__(self, system, technologies):
        self.years = system.years
        self.learners = [
            Learner(system, name, t, region)
            for name, t in technologies.items()
            for region in _regions(system, t)
        ]
        self._sources = {k: self._own_weights(k) for k in self.learners}
        self._worlds = {k: self._world(k) for k in self.learners}
        self.nothing_built = {k: np.zeros(len(self.years) + 1) for k in self.learners}
        self._reference = {k: self._spans(k, self.nothing_built)[k.first][0] for k in self.learners}

    def range_paid(self, k, p, levels):
        """M_p is m's mean from r over the model's growth and the world's: those three."""
        lag = k.t.get("lag", 0)
        when = max(p - lag + 1, 0) if lag else p
        start, rise = self._spans(k, levels)[when]
        averaged = k.t.get("rest_of_world_timing") == "average"
        growth = np.diff(self._worlds[k])[when] * averaged
        return tuple(
            part * (1 / self._reference[k]) for part in (start, 0 if lag else rise, growth)
        )

    def factor(self, k, p, levels):
        """M_p."""
        start, rise, growth = self.range_paid(k, p, levels)
        if not k.pays_by_package:
            return k.curves[p].mean(start, rise, growth)
        first, last = (np.abs(k.edges - z).argmin() for z in levels[k][p : p + 2])
        edges = (k.edges[first : last + 1] - k.edges[first]) / self._reference[k]
        sizes = np.diff(edges)
        if not len(sizes):
            return k.curves[p].mean(start, growth)
        spread = sizes * (k.t.get("package_price") != "first_unit")
        prices = map(k.curves[p].mean, start + edges, spread + growth)
        return np.average(list(prices), weights=sizes)

    def experience(self, k, p, levels):
        """E at the end of a period."""
        return sum(self._spans(k, levels)[p])

    def _spans(self, k, levels):
        """For each period, E at its start and how much the model adds within it."""
        sources, spans, end, known = self._sources[k].items(), [], 0.0, 0.0
        for p, year in enumerate(self.years):
            given = self._worlds[k][p] + sum(weight * j.unbuilt[p] for j, weight in sources)
            kept = (1 - k.t.get("forgetting", 0)) ** (year - self.years[max(p - 1, 0)])
            start = kept * end + float(given - known)
            rise = sum(weight * (levels[j][p + 1] - levels[j][p]) for j, weight in sources)
            spans.append((start, rise))
            end, known = start + rise, given
        return spans

    def _own_weights(self, k):
        """How much of each learner's own experience counts in E_k."""
        weights = {k: 1.0}
        for j in self.learners:
            if j.name == k.name and j is not k:
                weights[j] = k.t.get("regional_spillover", 0)
            elif j.name != k.name and (j.t.get("by") != k.t.get("by") or j.region == k.region):
                weights[j] = k.t.get("learns_from", {}).get(j.name, 0)
        return {j: weight for j, weight in weights.items() if weight}

    def _world(self, k):
        worlds = {j.name: j.world for j in self.learners}
        return k.world + sum(w * worlds[name] for name, w in k.t.get("learns_from", {}).items())


def _regions(system, t):
    if "by" not in t:
        return [None]
    return sorted({asset.country for asset in system.assets if asset.carrier in t["members"]})
