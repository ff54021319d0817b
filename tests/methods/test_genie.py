"""Our restatement of Mattsson's GENIE against his published optimum."""

import runpy
from pathlib import Path

import numpy as np
import pytest

pytestmark = pytest.mark.slow
EXAMPLE = Path(__file__).resolve().parents[2] / "examples" / "genie.py"
# From his solver's log: the experience at the end of each period from 2005 on.
PUBLISHED = {
    "advcoal": [475.44, 1170.36, 1237.04, 1287.93, 1471.60, 2101.85],
    "ccgt": [485.02] * 6,
    "wind": [70.60, 953.58, 1778.38, 1994.62, 3031.14, 4069.85],
    "pv": [0.44, 3.30, 52.17, 715.58, 4835.02, 7250.58],
    "fc": [3.58, 48.26, 658.21, 1742.68, 2143.45, 2591.66],
    "pvh2": [4.00, 4.59, 21.25, 241.82, 1692.92, 3101.08],
}


@pytest.fixture(scope="module")
def genie(shared_data):
    return runpy.run_path(str(EXAMPLE))["Genie"](shared_data / "genie" / "data")


def with_learning(genie):
    n = genie.network()
    genie.add_learning(n)
    return n


@pytest.mark.ci
def test_the_default_finds_his_optimum(genie):
    n = with_learning(genie)
    assert genie.solve(n) == ("ok", "optimal")
    report, constant = n.learning.report, genie.constant()
    # His plan costs 28430.27 on the exact curves. The next local optimum costs 28435.86.
    assert report.lower_bound + constant <= report.objective + constant <= 28430.28
    assert report.gap <= 0.01


def test_his_breakpoints_give_his_cost_near_his_plan(genie):
    """The whole MILP takes minutes, and is left to the benchmark."""

    def near_his_plan(n, snapshots):
        genie.constraints(n, snapshots)
        for name, experience in PUBLISHED.items():
            coupling = genie.plants["carrier"].map(genie.members(name)).dropna()
            plants = genie.plants.loc[coupling.index]
            so_far = genie.active(plants).cummax(axis=1).mul(coupling, axis=0).iloc[:, 1:-1]
            built, _ = genie.capacity(n, plants, so_far)
            his = so_far.iloc[0] * 0 + np.array(experience) - genie.initial[name]
            n.model.add_constraints(built >= 0.99 * his - 0.01)
            n.model.add_constraints(built <= 1.01 * his + 0.01)

    n = with_learning(genie)
    n.optimize(
        multi_investment_periods=True,
        extra_functionality=near_his_plan,
        learning={"method": "binary", "gap": 1e-6, "breakpoints": genie.breakpoints()},
    )
    assert n.learning.report.model_objective + genie.constant() == pytest.approx(28403.12, abs=0.01)
