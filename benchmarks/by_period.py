"""`optimize_by_period` beside `"sequential"`, and a brownfield horizon beside plain PyPSA."""

import time
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pypsa
from cases import HIPO, NETWORKS, SEQUENTIAL, add_noise
from measuring import ONE_THREAD, QUIET, in_fresh_process, peak_gigabytes

import pypsa_learning

PATHWAYS = {
    "italy": ("italy_pathway.nc", "italy.yaml"),
    "europe_large": ("europe37_pathway_large.nc", "europe37.global.yaml"),
    "italy_year": ("italy_pathway_year.nc", "italy.yaml"),
}
NOMINAL = {"Generator": "p_nom", "StorageUnit": "p_nom", "Link": "p_nom", "Store": "e_nom"}
NOMINAL["Line"] = "s_nom"
# PyPSA-Eur drops smaller vintages between horizons.
LEAST_CAPACITY = 10


def pathway(name):
    network, parameters = PATHWAYS[name]
    n = pypsa.Network(NETWORKS / network)
    n.learning.read(NETWORKS / parameters)
    return n


def one_period(n, year):
    """The period as a network of its own, with the assets that are active in it."""
    single = pypsa.Network()
    single.set_snapshots(n.snapshot_weightings.loc[year].index)
    single.snapshot_weightings = n.snapshot_weightings.loc[year].set_axis(single.snapshots)
    for component in ("Carrier", "Bus", "Load", *NOMINAL):
        c = n.c[component]
        static = c.static[c.get_active_assets(year)] if component in NOMINAL else c.static
        single.add(component, static.index, **static)
        for key, table in c.dynamic.items():
            if not table.empty and c.defaults["status"].get(key, "").startswith("Input"):
                own = table.loc[year, table.columns.intersection(static.index)]
                single.c[component].dynamic[key] = own.set_axis(single.snapshots)
    for component, cyclic in {"Store": "e_cyclic", "StorageUnit": "cyclic_state_of_charge"}.items():
        single.c[component].static[cyclic] = True
    cap = n.c.global_constraints.static.query("type == 'primary_energy'")
    cap = cap["constant"][cap["investment_period"] == year].item()
    yearly = cap / n.investment_period_weightings["years"][year]
    single.add(
        "GlobalConstraint", "CO2", carrier_attribute="co2_emissions", sense="<=", constant=yearly
    )
    return single


def over_periods(count):
    """Italy's first period, expanded to this many from 2025 to 2045 with a falling CO2 cap."""
    n = one_period(pathway("italy"), 2025)
    n.remove("GlobalConstraint", "CO2")
    for component in NOMINAL:
        static = n.c[component].static
        static.loc[static[f"{NOMINAL[component]}_extendable"], "build_year"] = 0
    years = np.linspace(2025, 2045, count).round().astype(int)
    n = pypsa_learning.expand_to_periods(n, years.tolist())
    caps = np.linspace(6e7, 3e6, count) * n.investment_period_weightings["years"].to_numpy()
    names = [f"CO2-{year}" for year in years]
    limits = {"investment_period": years, "constant": caps, "sense": "<="}
    n.add("GlobalConstraint", names, carrier_attribute="co2_emissions", **limits)
    n.learning.read(NETWORKS / "italy.yaml")
    return n


def last_horizon(name):
    """The last period, with the vintages that a coarse myopic run has built before it fixed."""
    n = pathway(name)
    coarse, year = n.copy(), n.periods[-1]
    step = len(n.snapshots) // len(n.periods) // 12 | 1
    coarse.set_snapshots(n.snapshots[::step])
    coarse.snapshot_weightings[["objective", "generators"]] *= step
    coarse.learning.optimize_myopic(solver_options=HIPO | ONE_THREAD, **QUIET)
    single = one_period(n, year)
    for component, nominal in NOMINAL.items():
        static = single.c[component].static
        old = static.index[static[f"{nominal}_extendable"] & (static["build_year"] < year)]
        old = old[np.isfinite(static.loc[old, "lifetime"])]
        static.loc[old, nominal] = coarse.c[component].static.loc[old, f"{nominal}_opt"]
        static.loc[old, f"{nominal}_extendable"] = False
        single.remove(component, old[static.loc[old, nominal] < LEAST_CAPACITY])
    add_noise(single)
    single.learning.read(NETWORKS / PATHWAYS[name][1])
    return single


def whole(n, **learning):
    options = {"multi_investment_periods": n.has_periods, "solver_options": ONE_THREAD}
    n.optimize(learning=SEQUENTIAL | learning, **options, **QUIET)


def by_period(n, **learning):
    n.learning.optimize_by_period(learning=learning, solver_options=ONE_THREAD, **QUIET)


def plain(n):
    n.optimize(learning=False, solver_options=HIPO | ONE_THREAD, **QUIET)


def measured(make, solve):
    n = make()
    before, start = peak_gigabytes(), time.perf_counter()
    solve(n)
    seconds, report = time.perf_counter() - start, n.learning.report
    row = {"seconds": seconds, "GB": peak_gigabytes(), "GB before": before, "cost": n.objective}
    figures = ("gap", "solves", "variables", "presolved_variables")
    return row | {key: report and getattr(report, key) for key in figures}


def report_runs(title, runs):
    """Ratios are to the first run."""
    rows = {}
    for label, run in runs.items():
        rows[label] = in_fresh_process(measured, *run)
        # A run can take half an hour, and should not be lost if a later one is stopped.
        print(f"{title}, {label}: {rows[label]}", flush=True)
    table = pd.DataFrame.from_dict(rows, orient="index")
    ratios = (table / table.iloc[0])[["seconds", "GB", "cost"]].add_suffix(" ratio")
    print(f"\n{title}\n{table.join(ratios).to_string(float_format='{:.7g}'.format)}", flush=True)


def report_pathway(name):
    make = partial(pathway, name)
    with TemporaryDirectory() as folder:
        saved = partial(by_period, checkpoint=Path(folder, "periods"))
        runs = {"sequential": (make, whole), "by period": (make, saved)}
        report_runs(name, runs | {"resumed with gap=0.01": (make, partial(saved, gap=0.01))})


def report_periods():
    runs = {f"{count} periods": (partial(over_periods, count), by_period) for count in (3, 10)}
    report_runs("Italy by period", runs)


def report_brownfield():
    for name in ("italy", "europe_large"):
        make = partial(last_horizon, name)
        runs = {"plain PyPSA": (make, plain), "sequential": (make, whole)}
        runs["without exact prices"] = make, partial(whole, exact_prices=False)
        report_runs(f"{name}: the last horizon of a chain", runs)


PARTS = {f"by_period_{name}": partial(report_pathway, name) for name in PATHWAYS}
PARTS |= {"periods": report_periods, "brownfield": report_brownfield}
