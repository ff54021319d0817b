"""The product against the judge, and the judge against planted faults."""

import json
import pickle
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.integrate import dblquad, quad

from crosscheck import product
from crosscheck.command import main
from crosscheck.curve import Curve
from crosscheck.problem import Problem
from crosscheck.studies import (
    ADDITIONS,
    FURTHER_SHAPES,
    METHODS,
    PATHS,
    STUDIES_PER_SYSTEM,
    random_study,
)
from crosscheck.verdict import SCIP_NODES, Trial, Verdict, judge, plain_model
from pypsa_learning.parameters.schema import Technology

# Three networks that have most features between them, and a study with the rarest parameters.
SEEDS = [*range(200, 210), *range(290, 300), *range(650, 660), 412]
# Studies that are hard on MILP tolerances, prices, degenerate masters and tiny buses.
HARD = [152, 244, 451, 491, 492, 592, 772, 1214, 1294]
# An interior-point solve leaves slack in what this one pays in mark-ups.
LOOSE_MARK_UPS = 3001
# The LPs of this one's descent overlook a tiny bus, and those of its proof do not.
OVERLOOKED_BUS = 6034


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed",
    [pytest.param(s, marks=[pytest.mark.ci] * (s in (*SEEDS[1:3], HARD[0]))) for s in SEEDS + HARD],
)
def test_a_seeded_study_holds_nothing_false(seed):
    verdict = judge(random_study(seed, without=ADDITIONS * (seed in HARD)))
    assert not verdict.findings
    # SCIP's statement and the exact pricing are two ways to one cost, so this gap is not negative.
    assert verdict.figures.get("scip_gap", 0) > -1e-3


@pytest.mark.slow
def test_mark_ups_are_those_of_the_plan_however_loosely_it_was_solved():
    assert not judge(random_study(LOOSE_MARK_UPS, ADDITIONS[1:])).findings


@pytest.mark.slow
def test_a_descent_that_overlooks_a_tiny_bus_is_repeated_in_finer_units():
    assert not judge(random_study(OVERLOOKED_BUS)).findings


def test_those_studies_cover_every_method_path_and_parameter():
    studies = [random_study(seed) for seed in SEEDS + HARD]
    ways = {(study.options["method"], study.path) for study in studies}
    assert ways == {(method, path) for method in METHODS for path in PATHS}
    features = {name for study in studies for name in study.features}
    assert features >= {*FURTHER_SHAPES, "driver", "lag", "packages", "max_experience", "floor"}
    assert features >= {
        "storage",
        "links",
        "CO2 caps",
        "growth limits",
        "load shedding",
        "integers",
    }


def test_they_judge_the_subsidies_of_every_kind_of_curve():
    studies = [random_study(seed, ADDITIONS * (seed in HARD)) for seed in SEEDS + HARD]
    judged = {name for study in studies if study.can_be_decentralised for name in study.features}
    assert {*Technology.model_fields, "output", "cumulative_output"} <= judged


@pytest.fixture(scope="module")
def solved():
    study = replace(
        random_study(SEEDS[0], ADDITIONS),
        options={"method": "global", "gap": 1e-4},
        path="simplex",
    )
    plain = plain_model(study.seed // STUDIES_PER_SYSTEM)
    return study, plain, product.solve(study, plain)[0]


def findings_with(solved, change=None, **report):
    study, plain, n = solved
    report, components = replace(n.learning.report, **report), pickle.loads(pickle.dumps(n)).c
    if change:
        change(components)
    learning = SimpleNamespace(report=report)
    claimed = SimpleNamespace(c=components, learning=learning, objective=report.objective)
    verdict = Verdict(study.seed, "global", study.path, [], "optimal")
    Trial(verdict, study, Problem(plain, study.technologies), claimed).run(SCIP_NODES)
    return set(verdict.findings)


@pytest.mark.slow
@pytest.mark.ci
def test_the_judge_notices_planted_faults(solved):
    def serve_less(components):
        components.generators.dynamic["p"] *= 0.999

    def charge_more(components):
        components.buses.dynamic["marginal_price"] *= 1.05

    cost = solved[2].objective
    assert findings_with(solved) == set()
    assert "feasibility" in findings_with(solved, serve_less)
    assert findings_with(solved, charge_more) >= {"prices"}
    assert "cost" in findings_with(solved, objective=cost * 1.00001)
    assert "bound" in findings_with(solved, lower_bound=cost * 1.00001)
    assert "status" in findings_with(solved, gap=0.01)


def test_scip_refutes_a_local_optimum_that_is_called_global(solved):
    study, plain, _ = solved
    curve = {"members": {"pv": 1.0}, "initial_experience": 1e-3 * plain.system.power}
    unlearned = replace(study, technologies={"pv": curve | {"learning_rate": 0.0}})
    n = product.solve(unlearned, plain)[0]
    learning = replace(study, technologies={"pv": curve | {"learning_rate": 0.3}})
    problem = Problem(plain, learning.technologies)
    cost = (problem.cost(plain.plan_in(n)) - plain.constant) * plain.money
    found = findings_with((learning, plain, n), objective=cost, lower_bound=cost * 0.998)
    assert "bound" in found
    assert "cost" not in found


@pytest.mark.slow
@pytest.mark.ci
def test_a_shared_model_gives_what_a_new_one_does(solved):
    study, plain, n = solved
    anew = product.solve(study, plain, rebuild=True)[0]
    assert (anew.objective, anew.objective_constant) == (n.objective, n.objective_constant)
    assert anew.learning.report.lower_bound == n.learning.report.lower_bound


def test_means_agree_with_adaptive_quadrature():
    stages = [{"doublings": 2, "learning_rate": 0.3}]
    t = {"learning_rate": 0.1, "stages": stages, "floor": 0.3, "floor_mode": "clip"}

    def m(r):
        return max(0.3, 0.9 * 0.7 ** min(np.log2(r), 2) * 0.9 ** max(np.log2(r) - 2, 0))

    curve = Curve(t, progress=0.9)
    assert curve.mean(0.5, 300) == pytest.approx(quad(m, 0.5, 300.5, points=[4])[0] / 300, rel=1e-7)
    both = dblquad(lambda x, y: m(1 + x + y), 0, 2, 0, 5, epsrel=1e-6)[0] / 10
    assert curve.mean(1, 2, 5) == pytest.approx(both, rel=1e-6)


def test_only_one_module_of_the_judge_imports_the_product():
    sources = {path.name: path.read_text() for path in Path(__file__).parent.glob("[!t]*.py")}
    statements = ("import pypsa_learning", "from pypsa_learning")
    assert [name for name, text in sources.items() if any(s in text for s in statements)] == [
        "product.py"
    ]


@pytest.mark.slow
def test_the_command_appends_each_verdict_and_resumes(tmp_path, capsys):
    out = tmp_path / "verdicts.jsonl"
    shared = ["--first", str(SEEDS[0]), "--jobs", "1", "--out", str(out), "--resume"]
    assert main(["1", *shared]) == main(["2", *shared]) == 0
    assert [json.loads(line)["seed"] for line in out.read_text().splitlines()] == SEEDS[:2]
    assert "2 studies on 1 networks" in capsys.readouterr().out
