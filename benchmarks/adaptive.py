"""What three outcomes cost in time and memory, against a single plan.

    python benchmarks/adaptive.py

On `europe37_pathway`, solar has one of three rates, which is revealed in 2040. Both runs use the
default method on one thread, and times are CPU seconds. Needs ../shared/data.
"""

import resource
import sys
import time

from cases import STUDIES, restated

RATES = {0.1: 0.25, 0.22: 0.5, 0.3: 0.25}
ARGUMENTS = {"log_to_console": False, "solver_options": {"threads": 1}}


def solve(adapts):
    """The seconds, the peak memory in GB, and the report."""
    n = STUDIES["europe"].load("default")
    restated(solar={"learning_rate": RATES})(n)
    start = time.process_time()
    if adapts:
        found = n.learning.optimize_adaptive({"solar": {"year": 2040}}, **ARGUMENTS).report
    else:
        n.optimize(multi_investment_periods=True, **ARGUMENTS)
        found = n.learning.report
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return (
        time.process_time() - start,
        memory / 2 ** (30 if sys.platform == "darwin" else 20),
        found,
    )


def report(in_fresh_process):
    single = None
    for label, adapts in (("a single plan", False), ("three outcomes", True)):
        seconds, memory, found = in_fresh_process(solve, adapts)
        single = single or seconds
        print(
            f"{label}: {seconds:.0f} s ({seconds / single:.2f}x), {memory:.2f} GB, {found.solves} "
            f"LPs, cost {found.objective:.6e}, gap {found.gap:.2%}",
            flush=True,
        )


if __name__ == "__main__":
    from run import in_fresh_process

    report(in_fresh_process)
