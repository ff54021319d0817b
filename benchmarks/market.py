"""`optimize_market` beside `"sequential"`, and how far its plan is from the best one."""

from functools import partial

import pypsa
from by_period import report_runs, whole
from cases import EUROPE, NETWORKS
from measuring import ONE_THREAD, QUIET


def europe():
    n = pypsa.Network(NETWORKS / EUROPE[0])
    n.learning.read(NETWORKS / EUROPE[1])
    return n


def market(n):
    assert n.learning.optimize_market(solver_options=ONE_THREAD, **QUIET)[1] == "optimal"


RUNS = {"sequential": (europe, whole), "market": (europe, market)}
PARTS = {"market": partial(report_runs, "Europe", RUNS)}
