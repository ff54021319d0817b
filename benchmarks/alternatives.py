"""The alternatives on GENIE and on Europe, and their time beside a default solve's."""

import time
from functools import partial

import genie
from cases import STUDIES
from measuring import ONE_THREAD, QUIET, in_fresh_process

ARGUMENTS = {"multi_investment_periods": True, "solver_options": ONE_THREAD, **QUIET}


def compare(title, n, year, constant=0.0, **arguments):
    start = time.perf_counter()
    plans = n.learning.alternatives(**ARGUMENTS, **arguments)
    middle = time.perf_counter()
    n.optimize(**ARGUMENTS, **arguments)
    theirs, default = middle - start, time.perf_counter() - middle
    print(f"\n{title}: {theirs:.0f} s and {plans.attrs['solves']} solves, {theirs / default:.1f}x")
    print(f"The default takes {default:.0f} s, and costs {n.objective + constant:.8g}.")
    print(n.learning.report.alternative or "Its report names no alternative.")
    table = plans["own_experience"].sel(period=year).sum("region").to_pandas().round()
    table.insert(0, "cost", plans["objective"].to_numpy() + constant)
    print(f"Own experience in {year}:\n{table.to_string(float_format='{:.8g}'.format)}", flush=True)


def on_genie():
    model = genie.model()
    model.add_learning(n := model.network())
    arguments = {"extra_functionality": model.constraints, "include_objective_constant": False}
    compare("GENIE", n, 2035, model.constant(), **arguments)


def on_europe():
    compare("Europe", STUDIES["europe"].load("default"), 2050)


PARTS = {
    "alternatives_genie": partial(in_fresh_process, on_genie),
    "alternatives_europe": partial(in_fresh_process, on_europe),
}
