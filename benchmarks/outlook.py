"""What an outlook gains: for myopic runs on Europe, and for GENIE when it is cut off early."""

import time
from functools import partial

import genie
import pandas as pd
import pypsa
from by_period import NOMINAL, one_period
from cases import NETWORKS, SEQUENTIAL
from measuring import ONE_THREAD, QUIET, in_fresh_process

ARGUMENTS = {"solver_options": ONE_THREAD, "include_objective_constant": False, **QUIET}
CURVES = NETWORKS / "europe37.local.yaml"


def europe():
    n = pypsa.Network(NETWORKS / "europe37_pathway.nc")
    n.learning.read(CURVES)
    return n


def coarse_europe():
    """Every fourth snapshot, chosen blindly, as a user would make a study smaller."""
    n = europe()
    n.set_snapshots(n.snapshots[1::4])
    n.snapshot_weightings[["objective", "generators"]] *= 4
    return n


def myopic(n, **learning):
    n.learning.optimize_myopic(learning=learning, **ARGUMENTS)
    return n.objective


def chain(pathway, **learning):
    """A network for each period, with earlier vintages fixed. Its cost is the pathway's."""
    weights, previous, total = pathway.investment_period_weightings["objective"], None, 0
    built = {component: pd.Series(dtype=float) for component in NOMINAL}
    for year in pathway.periods:
        n = one_period(pathway, year)
        for component, nominal in NOMINAL.items():
            static = n.c[component].static
            old = built[component][built[component].index.intersection(static.index)]
            static.loc[old.index, nominal] = old
            static.loc[old.index, f"{nominal}_extendable"] = False
        n.learning.continue_from(previous, year=year) if previous else n.learning.read(CURVES)
        n.optimize(learning=SEQUENTIAL | learning, **ARGUMENTS)
        total += weights[year] * n.objective
        for component, nominal in NOMINAL.items():
            new = n.c[component].static.query(f"{nominal}_extendable")
            paid = new["capital_cost"] + new.get("capital_cost_piecewise_opt", 0)
            for later in weights.index[weights.index > year]:
                lives = new["build_year"] + new["lifetime"] > later
                total += weights[later] * (paid * new[f"{nominal}_opt"])[lives].sum()
            built[component] = pd.concat([built[component], new[f"{nominal}_opt"]])
        previous = n
    return total


def on_europe():
    solved, coarse = europe(), coarse_europe()
    for label, n in {"foresight": solved, "the outlook": coarse}.items():
        start = time.perf_counter()
        n.optimize(multi_investment_periods=True, learning=SEQUENTIAL, **ARGUMENTS)
        print(f"{label}: {n.objective:.6e} in {time.perf_counter() - start:.0f} s", flush=True)
    for run in (myopic, chain):
        for label, learning in {"alone": {}, "with an outlook": {"outlook": coarse}}.items():
            n, start = europe(), time.perf_counter()
            extra = run(n, **learning) / solved.objective - 1
            seconds = time.perf_counter() - start
            print(f"{run.__name__} {label}: {extra:.2%} more, in {seconds:.1f} s", flush=True)


def on_genie():
    def solved(last, **learning):
        model = genie.model()
        model.years = model.years[model.years <= last]
        model.weights = model.weights[model.years]
        model.plants = model.plants[model.plants["build_year"] <= last]
        model.add_learning(n := model.network())
        model.solve(n, learning, solver_options=ONE_THREAD, **QUIET)
        return n

    whole = solved(2075)
    plans = {"to 2075": whole, "to 2055": solved(2055)}
    plans["to 2055, with that outlook"] = solved(2055, outlook=whole)
    experience = {label: n.learning.results["own_experience"] for label, n in plans.items()}
    table = pd.concat(experience).droplevel("region").unstack("period").loc[:, 2025:2055]
    print(f"GENIE's experience in GW\n{table.loc[(slice(None), ['pv', 'fc']), :].round()}")


PARTS = {
    "outlook_europe": partial(in_fresh_process, on_europe),
    "outlook_genie": partial(in_fresh_process, on_genie),
}
