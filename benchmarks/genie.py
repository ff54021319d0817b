"""Our methods against the textbook MILP on Mattsson's GENIE, all on one thread of the same HiGHS.

The textbook MILP uses nothing of pypsa_learning. It has his segments, filled in order, and the
rows by which a segment that is full stays full. Its gap is on those segments, and ours are on the
exact curves.
"""

import runpy
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from measuring import in_fresh_process

ROOT = Path(__file__).resolve().parents[1]
FOLDER = ROOT.parent / "shared" / "data" / "genie" / "data"
GAP = 1e-3
TEXTBOOK = "textbook"
RUNS = {
    TEXTBOOK: None,
    "global": {"method": "global", "gap": GAP},
    "binary": {"method": "binary", "gap": GAP},
    "binary, his breakpoints": {"method": "binary", "gap": 1e-6, "breakpoints": "his"},
    "default": {},
}
SOLVER = {"threads": 1, "time_limit": 3600}


def model():
    return runpy.run_path(str(ROOT / "examples" / "genie.py"))["Genie"](FOLDER)


def textbook(genie):
    """The MILP, as a linopy model."""
    n, plants = genie.network(), genie.plants
    for name in genie.learners:
        share = plants["carrier"].map(genie.members(name)).fillna(0) * plants["p_nom_extendable"]
        n.c.links.static["capital_cost"] -= share * genie.investment[name] * genie.annuity[name]
    m = n.optimize.create_model(multi_investment_periods=True, include_objective_constant=False)
    genie.constraints(n, n.snapshots)
    limit_growth(genie, n)
    years, cost = genie.years[1:], m.objective.expression
    for name, points in genie.breakpoints().items():
        segments = pd.RangeIndex(len(points) - 1, name="segment")
        filled = m.add_variables(0, 1, [years, segments], name=f"{name} filled")
        full = m.add_variables(binary=True, coords=[years, segments], name=f"{name} full")
        m.add_constraints(full <= filled)
        for dim, first, second in (("segment", filled, full), ("period", full, full)):
            ahead, behind = slice(1, None), slice(None, -1)
            small, large = (ahead, behind) if dim == "segment" else (behind, ahead)
            left, right = first.isel({dim: small}), second.isel({dim: large})
            m.add_constraints(left <= right.assign_coords({dim: left.indexes[dim]}))
        members = plants[plants["carrier"].isin(genie.members(name))]
        coupling = members["carrier"].map(genie.members(name))
        so_far = pd.DataFrame({y: coupling * (members["build_year"] <= y) for y in years})
        built, _ = genie.capacity(n, members, so_far.rename_axis(columns="period"))
        m.add_constraints(
            built == (filled * xr.DataArray(np.diff(points), [segments])).sum("segment")
        )
        prices = np.outer(
            weights_of_cumulative_cost(genie, name), segment_costs(genie, name, points)
        )
        cost = cost + (filled * xr.DataArray(prices, [years, segments])).sum()
    m.objective = cost
    return m


def limit_growth(genie, n):
    factor = (1 + genie.data["market_growth"]) ** genie.length
    for _, plants in genie.plants.groupby(["carrier", "bus0"]):
        active = genie.active(plants)
        new, old = genie.capacity(n, plants, (active - factor * active.shift(axis=1)).iloc[:, 1:])
        n.model.add_constraints(new <= -old)


def segment_costs(genie, name, points):
    power, start = 1 + np.log2(genie.data["progress_ratio"][name]), genie.initial[name]
    return genie.investment[name] * start / power * np.diff((np.array(points) / start) ** power)


def weights_of_cumulative_cost(genie, name):
    """What a period's investment weighs, less what the next one's does."""
    vintages = pd.DataFrame(
        {"build_year": genie.years[1:], "lifetime": genie.data["lifetime"][name]}
    )
    paid = genie.annuity[name] * genie.active(vintages) @ genie.weights
    return -np.diff(paid, append=0)


def solve(run):
    """The seconds, the cost on the exact and on the piecewise curves, and the lower bound."""
    genie, start = model(), time.perf_counter()
    if run == TEXTBOOK:
        m = textbook(genie)
        m.solve("highs", io_api="direct", log_to_console=False, mip_rel_gap=GAP, **SOLVER)
        found = None, m.objective.value, m.solver_model.getInfo().mip_dual_bound
    else:
        n, options = genie.network(), dict(RUNS[run], time_limit=SOLVER["time_limit"])
        if "breakpoints" in options:
            options["breakpoints"] = genie.breakpoints()
        genie.add_learning(n)
        genie.solve(n, options, solver_options={"threads": 1}, log_to_console=False)
        report = n.learning.report
        found = report.objective, report.model_objective, report.lower_bound
    return time.perf_counter() - start, *(cost and cost + genie.constant() for cost in found)


def report(wanted=None):
    """Ratios are to the first row."""
    print(
        "\ngenie\n\n| run | time | ratio | cost | on the segments | lower bound |\n"
        + "|---" * 6
        + "|"
    )
    first = None
    for run in wanted or RUNS:
        seconds, *costs = in_fresh_process(solve, run)
        first = first or seconds
        cells = " | ".join(f"{cost:.2f}" if cost else "" for cost in costs)
        print(f"| {run} | {seconds:.0f} s | {seconds / first:.2f}x | {cells} |", flush=True)
