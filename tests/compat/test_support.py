"""A PyPSA or linopy that was not tested is checked, and never harms a network without learning."""

import inspect
import subprocess
import sys
import tomllib
from functools import wraps
from pathlib import Path

import linopy
import pypsa
import pytest
from built_models import building_anew
from networks import one_year, solar_cost
from pypsa.optimization import optimize as pypsas_optimize

from pypsa_learning import Curve, LearningError, add_learning_curve
from pypsa_learning.compat.support import TESTED
from pypsa_learning.integration import patches, version_check


@pytest.fixture
def newer_pypsa(monkeypatch):
    monkeypatch.setattr(pypsa, "__version__", "7.0.0rc1")
    monkeypatch.setattr(version_check, "_accepted", set())


@pytest.mark.core
def test_a_newer_version_that_works_is_tried_once(newer_pypsa, caplog):
    caplog.set_level("INFO")
    version_check.require_supported_versions()
    version_check.require_supported_versions()
    assert caplog.messages == ["Untested pypsa 7.0.0rc1 gave the right answer to a trial study."]


@pytest.mark.core
def test_a_newer_version_with_other_costs_is_refused(newer_pypsa, monkeypatch):
    define_objective = pypsas_optimize.define_objective

    def doubled(n, *args, **kwargs):
        define_objective(n, *args, **kwargs)
        n.model.objective = 2 * n.model.objective.expression

    monkeypatch.setattr(pypsas_optimize, "define_objective", doubled)
    monkeypatch.setitem(
        patches.original, "create_model", building_anew(patches.original["create_model"])
    )
    n = one_year()
    with pytest.raises(LearningError, match=r"pypsa 7\.0\.0rc1.* gave the objective .*pip install"):
        n.optimize()
    assert not n.is_solved
    assert not version_check._accepted


def test_all_that_is_missing_is_one_error(monkeypatch):
    monkeypatch.delattr(linopy.Model, "reset_solution")
    monkeypatch.setattr(pypsa.Network, "consistency_check", lambda n: None)
    monkeypatch.setattr(linopy.Model, "add_constraints", lambda *args, **kwargs: None)
    with pytest.raises(LearningError, match=r"takes no `strict`; linopy's Model\.reset_solution"):
        one_year().optimize()
    model = linopy.Model()
    with pytest.raises(LearningError, match="reset_solution is missing"):
        add_learning_curve(model, model.add_variables(0, 1), Curve(0.2, initial_experience=1))


def test_an_argument_that_we_would_ignore_is_refused(monkeypatch):
    known = patches.original["__call__"]
    *named, others = inspect.signature(known).parameters.values()
    added = inspect.Parameter("decompose", inspect.Parameter.KEYWORD_ONLY, default=False)
    newer = wraps(known)(lambda *args, **kwargs: None)
    newer.__signature__ = inspect.Signature([*named, added, others])
    monkeypatch.setitem(patches.original, "__call__", newer)
    n = one_year()
    with pytest.raises(LearningError, match="`decompose` is newer"):
        n.optimize(decompose=True)
    n.optimize()
    assert n.objective == pytest.approx(solar_cost(24) + 56 + 60)


REARRANGED = """
import sys
import pypsa
import pypsa.optimization.mga as mga

pypsa.__version__ = "7.0.0"
del mga.OptimizationAbstractMGAMixin._solve_single_direction
del mga.OptimizationAbstractMGAMixin._add_near_opt_constraint
for module in ("descriptors", "costs", "_linopy_compat", "consistency", "common", "guards"):
    sys.modules[f"pypsa.{module}"] = None

import pypsa_learning

n = pypsa.Network()
n.add("Bus", "a")
n.add("Load", "a", bus="a", p_set=3)
n.add("Generator", "a", bus="a", carrier="solar", p_nom_extendable=True, capital_cost=2)
n.optimize()
assert n.objective == 6 and n.meta == {}
n.meta["pypsa_learning"] = {"format": 1, "technologies": {"solar": {"learning_rate": 0.2}}}
try:
    n.optimize()
except pypsa_learning.LearningError as error:
    print(error)
"""


@pytest.mark.slow
@pytest.mark.ci
def test_import_and_plain_solves_survive_a_rearranged_pypsa():
    done = subprocess.run([sys.executable, "-c", REARRANGED], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "_add_near_opt_constraint is missing" in done.stdout
    assert "nominal_attrs is missing" in done.stdout


def test_the_package_asks_for_the_oldest_tested_versions_and_ci_installs_them():
    root = Path(__file__).parents[2]
    required = tomllib.loads((root / "pyproject.toml").read_text("utf-8"))["project"]
    pinned = (root / ".ci" / "oldest.txt").read_text("utf-8").split()
    for package, (oldest, _) in TESTED.items():
        assert f"{package}>={oldest}" in required["dependencies"]
        assert f"{package}=={oldest}" in pinned
