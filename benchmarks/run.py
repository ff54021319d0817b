"""Time, peak memory, cost and proven gap, beside plain PyPSA's.

    python benchmarks/run.py                           everything; three to five hours
    python benchmarks/run.py pypsa_eur tiny            some parts
    python benchmarks/run.py europe --run sequential   one run, beside plain PyPSA
    python benchmarks/run.py europe --run default --alone   the same without plain PyPSA

Each run is a fresh process, and the times are those of whole calls. Needs ../shared/data.
"""

import argparse
import time

import adaptive
import alternatives
import by_period
import genie
import market
import measuring
import numpy as np
import outlook
from cases import NETWORKS, PLAIN, STUDIES, TINY, tiny_study
from measuring import in_fresh_process, peak_gigabytes

import pypsa_learning
from pypsa_learning.model import build as building
from pypsa_learning.presolve.pipeline import Presolved
from pypsa_learning.solvers.highs import HighsSolver

QUIET = {"multi_investment_periods": True, **measuring.QUIET}
COLUMNS = ["run", "time", "CPU", "ratio", "memory", "cost", "gap", "in money", "solves"]
COLUMNS += ["first LPs", "check", "ended"]


def timed(owner, name):
    """Make a function add its running time to the list that is returned."""
    seconds, original = [], getattr(owner, name)

    def wrapper(*args, **kwargs):
        start = time.perf_counter()
        try:
            return original(*args, **kwargs)
        finally:
            seconds.append(time.perf_counter() - start)

    setattr(owner, name, wrapper)
    return seconds


def solve(name, run):
    """The seconds, and the other cells of the run's row."""
    study = STUDIES[name]
    n, arguments = study.with_arguments(run)
    arguments |= {"learning": study.all_runs()[run].learning, **QUIET}
    in_solver, in_check = timed(HighsSolver, "solve_all"), timed(Presolved, "violation")
    start, cpu = time.perf_counter(), time.process_time()
    _, condition = n.optimize(solver_options=study.solver_options(run), **arguments)
    seconds, report = time.perf_counter() - start, n.learning.report
    cells = {
        "run": run,
        "time": f"{seconds:.0f} s",
        "CPU": f"{time.process_time() - cpu:.0f} s",
        "memory": f"{peak_gigabytes():.2f} GB",
        "ended": condition,
    }
    # The plan that bounded the textbook MILP's curves is not the MILP's own.
    if report and not (run == "textbook" and report.model_objective is None):
        cells["cost"], cells["solves"] = f"{n.objective:.6e}", str(report.solves)
        cells["gap"] = "" if report.gap is None else f"{report.gap:.3%}"
        cells["in money"] = "" if report.gap is None else f"{report.absolute_gap:.3g}"
        cells["first LPs"] = ", ".join(f"{lp:.0f}" for lp in in_solver[:5]) + " s"
        cells["check"] = f"{sum(in_check) / seconds:.2%}"
    return seconds, cells


def build(name):
    """PyPSA's own time to build the model, and what learning adds to it."""
    n = STUDIES[name].load("sequential") if name in STUDIES else by_period.pathway(name)
    in_pypsa = timed(building, "plain_model")
    start = time.perf_counter()
    n.optimize.create_model(multi_investment_periods=True)
    return sum(in_pypsa), time.perf_counter() - start - sum(in_pypsa)


def tiny(name):
    n = tiny_study(TINY[name])
    n.optimize(learning={"method": "global", "gap": 1e-3, "time_limit": 60}, **QUIET)
    return n.learning.report


def sweep(together):
    """Seconds, solves and the widest gap of 16 cases, as one sweep or as a sweep for each."""
    n, rates = STUDIES["synthetic3"].load("global"), np.linspace(0.1, 0.25, 4)
    cases = [
        {"solar.learning_rate": a, "electrolysis.learning_rate": b} for a in rates for b in rates
    ]
    start = time.perf_counter()
    batches = [cases] if together else [[case] for case in cases]
    done = [pypsa_learning.sweep(n, batch, workers=1) for batch in batches]
    solves = sum(int(dataset["solves"].sum()) for dataset in done)
    return time.perf_counter() - start, solves, max(float(dataset["gap"].max()) for dataset in done)


def report_study(name, wanted, alone):
    """Ratios are to the first row."""
    print(f"\n{name}\n\n| {' | '.join(COLUMNS)} |\n{'|---' * len(COLUMNS)}|")
    first = None
    for run in STUDIES[name].all_runs():
        if (run == PLAIN and not alone) or not wanted or run in wanted:
            seconds, cells = in_fresh_process(solve, name, run)
            first = first or seconds
            cells["ratio"] = f"{seconds / first:.2f}x"
            print(f"| {' | '.join(cells.get(column, '') for column in COLUMNS)} |", flush=True)


def report_build():
    for name in ("europe", "europe_large"):
        theirs, ours = in_fresh_process(build, name)
        print(f"{name}: PyPSA builds in {theirs:.1f} s; learning adds {ours / theirs:.1%}")


def report_tiny():
    for name in TINY:
        report = in_fresh_process(tiny, name)
        print(f"tiny, {name}: a gap of {report.gap:.2%} in {report.seconds:.1f} s", flush=True)


def report_sweep():
    for label, together in (("one by one", False), ("as a sweep", True)):
        seconds, solves, gap = in_fresh_process(sweep, together)
        print(f"16 cases {label}: {seconds:.0f} s, {solves} solves, gaps up to {gap:.2%}")


OTHER_PARTS = {"build": report_build, "tiny": report_tiny, "sweep": report_sweep}
OTHER_PARTS |= outlook.PARTS | by_period.PARTS | market.PARTS | alternatives.PARTS | adaptive.PARTS


def main():
    parts = [*STUDIES, "genie", *OTHER_PARTS]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)} (default: all)")
    parser.add_argument("--run", action="append", help="only this run, beside plain PyPSA")
    parser.add_argument("--alone", action="store_true", help="with --run: no plain PyPSA")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(parts):
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")
    if not NETWORKS.is_dir():
        parser.error(f"the networks are not in {NETWORKS}")
    for part in given.parts or parts:
        if part in STUDIES:
            report_study(part, given.run, given.alone)
        elif part == "genie":
            genie.report(given.run)
        else:
            OTHER_PARTS[part]()


if __name__ == "__main__":
    main()
