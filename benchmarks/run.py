"""Time, peak memory, cost and proven gap, beside plain PyPSA and the textbook MILP.

    python benchmarks/run.py                   everything; about 45 minutes on two cores
    python benchmarks/run.py synthetic3 build  some parts

Each run is a fresh process, and the times are those of whole calls. Needs ../shared/data.
"""

import argparse
import logging
import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pypsa
from cases import NETWORKS, PLAIN, STUDIES

import pypsa_learning
from pypsa_learning.network import optimize
from pypsa_learning.solvers.highs import HighsSolver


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
    study = STUDIES[name]
    n, in_solver = study.load(run), timed(HighsSolver, "solve")
    in_pypsa = timed(optimize, "_pypsa_model")
    options = study.plain_options if run == PLAIN else {}
    start = time.perf_counter()
    _, condition = n.optimize(
        multi_investment_periods=True,
        learning=study.all_runs()[run],
        solver_options=options,
        log_to_console=False,
        progress=False,
    )
    seconds, report = time.perf_counter() - start, n.learning.report
    cost = n.objective if report or condition == "optimal" else None
    if report and run == "textbook MILP" and report.model_objective is None:
        # The plan that bounded its curves is not the MILP's.
        cost, report, condition = None, None, f"{condition}, no plan"
    if run == "sequential":
        condition += (
            f"; {seconds - sum(in_solver) - sum(in_pypsa):.1f} s outside HiGHS and the build"
        )
    per_gigabyte = 2**30 if sys.platform == "darwin" else 2**20
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / per_gigabyte
    return seconds, memory, cost, report, condition


def build(name):
    """The share of PyPSA's own model building that create_model() adds for learning."""
    n, in_pypsa = STUDIES[name].load("sequential"), timed(optimize, "_pypsa_model")
    start = time.perf_counter()
    n.optimize.create_model(multi_investment_periods=True)
    return sum(in_pypsa), time.perf_counter() - start - sum(in_pypsa)


def sweep(workers):
    n = STUDIES["synthetic3"].load("global")
    rates = np.linspace(0.1, 0.25, 4)
    cases = {"solar.learning_rate": rates, "electrolysis.learning_rate": rates}
    start = time.perf_counter()
    dataset = pypsa_learning.sweep(n, cases, workers=workers)
    assert dataset["objective"].notnull().all()
    return time.perf_counter() - start


def quietly(function, *args):
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", FutureWarning)
    pypsa.options.general.allow_network_requests = False
    return function(*args)


def in_fresh_process(function, *args):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(quietly, function, *args).result()


def report_study(name, wanted):
    print(
        f"\n{name}\n\n| run | time | of plain | memory | of plain | cost | gap | solves | ended |"
    )
    print("|---" * 9 + "|")
    for run in STUDIES[name].all_runs():
        if run != PLAIN and wanted and run not in wanted:
            continue
        seconds, memory, cost, report, condition = in_fresh_process(solve, name, run)
        if run == PLAIN:
            plain_seconds, plain_memory = seconds, memory
        cells = [run, f"{seconds:.0f} s", f"{seconds / plain_seconds:.2f}x"]
        cells += [
            f"{memory:.2f} GB",
            f"{memory / plain_memory:.2f}x",
            f"{cost:.6e}" if cost else "",
        ]
        cells += [f"{report.gap:.2%}" if report and report.gap is not None else ""]
        print(
            f"| {' | '.join([*cells, str(report.solves) if report else '', condition])} |",
            flush=True,
        )


def main():
    parts = [*STUDIES, "build", "sweep"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)} (default: all)")
    parser.add_argument("--run", action="append", help="only this run, beside plain PyPSA")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(parts):
        parser.error(f"unknown parts: {', '.join(sorted(unknown))}")
    if not NETWORKS.is_dir():
        parser.error(f"the networks are not in {NETWORKS}")
    for part in given.parts or parts:
        if part in STUDIES:
            report_study(part, given.run)
        for name in ("europe37", "europe37_large") if part == "build" else ():
            theirs, ours = in_fresh_process(build, name)
            print(f"\n{name}: PyPSA builds in {theirs:.1f} s; learning adds {ours / theirs:.1%}")
        if part == "sweep":
            one, two = (in_fresh_process(sweep, workers) for workers in (1, 2))
            print(f"\n16 cases: {one:.0f} s on one worker, {two:.0f} s on two, {one / two:.2f}x")


if __name__ == "__main__":
    main()
