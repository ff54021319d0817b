"""What three outcomes cost in time and memory, against a single plan.

On `europe37_pathway`, solar has one of three rates, which is revealed in 2040. Both runs use the
default method on one thread.
"""

import time

from cases import STUDIES, restated
from measuring import ONE_THREAD, QUIET, in_fresh_process, peak_gigabytes

RATES = {0.1: 0.25, 0.22: 0.5, 0.3: 0.25}
ARGUMENTS = {"solver_options": ONE_THREAD, **QUIET}


def solve(adapts):
    """The seconds, the peak memory in GB, and the report."""
    n = STUDIES["europe"].load("default")
    restated(solar={"learning_rate": RATES})(n)
    start = time.perf_counter()
    if adapts:
        found = n.learning.optimize_adaptive({"solar": {"year": 2040}}, **ARGUMENTS).report
    else:
        n.optimize(multi_investment_periods=True, **ARGUMENTS)
        found = n.learning.report
    return time.perf_counter() - start, peak_gigabytes(), found


def report():
    single = None
    for label, adapts in (("a single plan", False), ("three outcomes", True)):
        seconds, memory, found = in_fresh_process(solve, adapts)
        single = single or seconds
        print(
            f"{label}: {seconds:.0f} s ({seconds / single:.2f}x), {memory:.2f} GB, {found.solves} "
            f"LPs, cost {found.objective:.6e}, gap {found.gap:.2%}",
            flush=True,
        )


PARTS = {"adaptive": report}
