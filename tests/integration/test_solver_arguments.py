"""Every argument and option of a solve does what it does in plain PyPSA, or is refused."""

import inspect
import logging
from pathlib import Path

import highspy
import linopy
import pypsa
import pytest
from networks import one_year
from stacks import needs_linopy, needs_pypsa

from pypsa_learning import LearningError
from pypsa_learning.model.call import ARGUMENTS, original, solver_choice

pytestmark = pytest.mark.core

MANUAL = (Path(__file__).parents[2] / "docs" / "solvers.md").read_text(encoding="utf-8")
SEQUENTIAL = {"learning": {"method": "sequential"}}


def parameters(function):
    named = inspect.signature(function).parameters.values()
    return {p.name for p in named if p.kind is not p.VAR_KEYWORD} - {"self"}


def option_names(node, prefix=""):
    for name, child in node._children.items():
        if hasattr(child, "_children"):
            yield from option_names(child, f"{prefix}{name}.")
        else:
            yield prefix + name


@pytest.fixture(scope="module")
def n(tmp_path_factory):
    n = one_year()
    n.optimize.create_model(solver_dir=tmp_path_factory.mktemp("solver_dir"))
    return n


def read_by_highs(path):
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(path))
    return highs


def test_the_manual_says_what_becomes_of_every_argument_and_option():
    for_model = parameters(original["create_model"])
    arguments = parameters(original["__call__"]) | parameters(original["solve_model"])
    assert parameters(linopy.Model.solve) - arguments <= ARGUMENTS
    no_solve = ("general.", "warnings.", "params.statistics.", "params.add.")
    options = {name for name in option_names(pypsa.options) if not name.startswith(no_solve)}
    assert "params.optimize.solver_name" in options
    unknown = {x for x in (arguments - for_model) | ARGUMENTS | options if f"`{x}`" not in MANUAL}
    assert not unknown


def test_every_argument_of_the_model_reaches_pypsa(monkeypatch):
    create, got = original["create_model"], {}
    shared = parameters(original["__call__"]) & parameters(create)
    given = {name: object() for name in shared - {"snapshots"}}
    given |= {"multi_investment_periods": False, "snapshots": [0, 1]}

    def watched(self, **arguments):
        got.update(arguments)
        raise StopIteration

    watched.__signature__ = inspect.signature(create)
    monkeypatch.setitem(original, "create_model", watched)
    with (
        pypsa.option_context("params.optimize.model_kwargs", {"chunk": 5}),
        pytest.raises(StopIteration),
    ):
        one_year().optimize(**given)
    assert got == given | {"consistency_check": False, "chunk": 5}


def test_pypsa_s_options_stand_in_for_arguments():
    options = {"threads": 1, "time_limit": 9}
    with pypsa.option_context("params.optimize.solver_options", options):
        choice, seconds = solver_choice(None, None, None, {})
        assert (choice.name, choice.options["threads"], seconds) == ("highs", 1, 9)
        assert "threads" not in solver_choice(None, {}, None, {})[0].options
    assert options == {"threads": 1, "time_limit": 9}
    with (
        pypsa.option_context("params.optimize.solver_name", "hihgs"),
        pytest.raises(LearningError, match="mean 'highs'"),
    ):
        solver_choice(None, None, None, {})


@needs_pypsa("1.1")
@pytest.mark.parametrize(("name", "word"), [("highs", "Model status"), ("cplex", "Version")])
def test_the_option_for_the_console_shows_the_solver_s_log(n, name, word, capfd):
    if name not in linopy.available_solvers:
        pytest.skip(f"needs {name}")
    with pypsa.option_context("params.optimize.log_to_console", True):
        assert not solver_choice("highs", None, False, {})[0].options["log_to_console"]
        n.optimize.solve_model(solver_name=name, **SEQUENTIAL)
    assert word in capfd.readouterr().out


def test_what_cannot_work_is_refused_before_solving(tmp_path):
    arguments = {"io_api": "mp", "basis_fn": tmp_path / "no" / "x.bas", "warmstart_fn": "none.bas"}
    with pytest.raises(LearningError, match=r"(?s)4 problems.*'mps'.*basis_fn.*warmstart_fn.*soon"):
        solver_choice("highs", {"time_limit": "soon"}, None, arguments)


@needs_linopy("0.6")
def test_a_mock_solve_is_refused(n):
    with pytest.raises(LearningError, match=r"mock_solve.*learning=False"):
        n.optimize.solve_model(mock_solve=True)


def test_what_does_not_fit_the_reduced_model_is_left_out_in_words(caplog):
    options = {"cutoff": 1e9, "ResultFile": "x.lp", "Time_Limit": 5, "logtoconsole": 1}
    arguments = {"warmstart_fn": __file__, "remote": object()}
    choice, seconds = solver_choice("gurobi", options, None, arguments)
    assert (choice.options, seconds) == ({"logtoconsole": 1}, 5)
    assert all(word in caplog.text for word in ("'cutoff'", "'ResultFile'", "warmstart_fn"))


@pytest.mark.parametrize(("suffix", "names"), [("lp", True), ("mps", False)])
def test_the_files_hold_the_user_s_model_its_plan_and_its_basis(n, tmp_path, suffix, names):
    problem, solution, basis = (tmp_path / f"model.{end}" for end in (suffix, "sol", "bas"))
    files = {"problem_fn": problem, "solution_fn": solution, "basis_fn": basis}
    n.optimize.solve_model(**files, keep_files=True, explicit_coordinate_names=names, **SEQUENTIAL)
    highs = read_by_highs(problem)
    assert highs.readBasis(str(basis)) == highspy.HighsStatus.kOk
    highs.run()
    highspy.Highs.resetGlobalScheduler(True)
    assert highs.getObjectiveValue() == pytest.approx(n.objective)
    values = {name: float(v) for name, v in map(str.split, solution.read_text().splitlines())}
    assert values.pop("=obj=") == pytest.approx(n.objective)
    expected = dict(zip(highs.getLp().col_names_, highs.getSolution().col_value, strict=True))
    assert values == pytest.approx(expected, abs=1e-6)
    solar = "Generator_p_nom(solar)#0" if names else "x0"
    assert values[solar] == n.c.generators.static.at["solar", "p_nom_opt"]
    assert n.model.solver_model is None


def test_files_are_kept_in_the_model_s_folder_and_only_on_request(n):
    folder = n.model.solver_dir
    n.optimize.solve_model(problem_fn=folder / "gone.lp", **SEQUENTIAL)
    assert not list(folder.iterdir())
    n.optimize.solve_model(keep_files=True, io_api="direct", **SEQUENTIAL)
    assert sorted(path.suffix for path in folder.iterdir()) == [".lp", ".sol"]


def test_infeasibilities_are_found_for_every_solver_however_they_are_asked_for(caplog):
    n = one_year(p_nom_max=1)
    n.c.generators.static.loc["gas", "p_nom"] = 11
    caplog.set_level(logging.INFO)
    assert n.optimize(compute_infeasibilities=True) == ("warning", "infeasible")
    assert "Bus-nodal_balance" in caplog.text
    # Only in the third hour does the load of 12 exceed 11 of gas and 0.5 of sun.
    rows = {
        "Bus-nodal_balance": {"snapshot": 2},
        "Generator-fix-p-upper": {"snapshot": 2},
        "Generator-ext-p-upper": {"snapshot": 2},
        "Generator-ext-p_nom-upper": {},
    }
    expected = sorted(n.model.constraints[name].labels.sel(at).item() for name, at in rows.items())
    assert n.model.compute_infeasibilities() == expected
    for name in {"gurobi", "cplex"} & set(linopy.available_solvers):
        assert n.optimize.solve_model(solver_name=name) == ("warning", "infeasible")
        assert sorted(n.model.compute_infeasibilities()) == expected
        assert n.model.solver_model is None
