"""All that a linopy model can carry, set so that it binds, against plain PyPSA at a rate of 0."""

import inspect
import logging
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache
from typing import NamedTuple

import linopy
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from networks import one_year, residual_load, solar_cost
from packaging.version import Version
from stacks import needs_linopy

from pypsa_learning import LearningError, examples
from pypsa_learning.compat.linopy_contents import CONTENTS, Handling, fields_of, parts_of
from pypsa_learning.formulation.linopy_io import read_program

pytestmark = [pytest.mark.core, pytest.mark.filterwarnings("ignore:Variable .* has absent")]

SITES = pd.Index([0, 1, 2], name="site")


def by_site(*values):
    return xr.DataArray(list(values), [SITES])


def solar(m):
    return m.variables["Generator-p_nom"].sum()


def sites(m, sizes=(1, 1, 1), rents=(0.1, 0.3, 0.2), name="land", **arguments):
    """Solar needs land. Without any limit, the plan has 12 of it."""
    if not arguments.get("binary"):
        arguments = {"lower": 0} | arguments
    land = m.add_variables(coords=[SITES], name=name, **arguments)
    m.add_constraints(solar(m) - (by_site(*sizes) * land).sum() <= 0, name=f"on {name}")
    m.objective = m.objective.expression + (by_site(*rents) * land).sum()
    return land


def limit(m, **arguments):
    """A limit on gas in each hour, of which that in the third hour binds."""
    gas = m.variables["Generator-p"].sel(name="gas", drop=True)
    most = xr.DataArray([9, 9, 3.0, 9], gas.coords)
    return m.add_constraints(2 * gas <= 2 * most, name="limit", **arguments)


def hours(m, *values):
    return xr.DataArray(list(values), [m.variables["Generator-p"].indexes["snapshot"]])


def ordered(m, kind, upper=4, **arguments):
    m.add_sos_constraints(sites(m, (1, 0.5, 1.1), upper=upper), kind, "site", **arguments)


def unsorted_set(m):
    land = m.add_variables(0, 4, [pd.Index([0, 2, 1], name="site")], name="land")
    m.add_constraints(solar(m) - (xr.DataArray([1, 0.5, 1.1], land.coords) * land).sum() <= 0)
    m.add_sos_constraints(land, 2, "site")


def scaled_variables(m):
    sites(m, upper=3, scaling=by_site(1e-3, 7, 1e4))
    m.variables["Generator-p_nom"].scaling = 1e-3
    m.variables["Generator-p"].scaling = hours(m, 1, 10, 0.3, 1e3)


def scaled_rows(m):
    limit(m, scaling=1e3)
    m.constraints["Bus-nodal_balance"].scaling = hours(m, 1e-3, 10, 0.3, 1e3)


def scaled_objective(m):
    limit(m)
    m.objective.scaling = 1e-3


def squares(m):
    land = sites(m)
    m.objective = (land * land).sum() + m.objective.expression


def all_scaled(m):
    squares(m)
    for number, (_, variable) in enumerate(m.variables.items()):
        variable.scaling = 3.0 ** (number - 2)
    m.objective.scaling = 0.1


def mixed_signs(m):
    gas = m.variables["Generator-p"].sel(name="gas", drop=True)
    m.add_constraints(1 * gas, hours(m, ">=", "=", "<=", "<="), hours(m, 7.5, 1, 9, np.inf))


def without_terms(m):
    """A plain solve drops a row whose coefficients are all 0, even if 0 does not meet it."""
    sun = m.variables["Generator-p"].sel(name="solar", drop=True)
    m.add_constraints(hours(m, 1, 1, 1, 0) * sun >= 1.5, name="at least")


def removed(m):
    m.add_variables(name="gone")
    m.add_constraints(solar(m) <= 1, name="never mind")
    limit(m)
    m.variables.remove("gone")
    m.remove_constraints("never mind")


def piecewise(m, method):
    rent = m.add_variables(name="rent")
    pairs = (1 * rent, [0, 9, 10, 40]), (solar(m), [0, 5, 9, 30])
    m.add_piecewise_formulation(*pairs, method=method)
    m.objective = m.objective.expression + rent


def reformulated(m):
    ordered(m, 2)
    m.apply_sos_reformulation()


def masked_by_nan(m):
    sites(m, upper=by_site(np.nan, 3, 4))


def named(m):
    m.add_expressions(solar(m), name="all solar")
    m.parameters = xr.Dataset({"rent": by_site(1, 2, 3)})
    limit(m)


class Case(NamedTuple):
    change: Callable
    covers: str
    """The fields, and the arguments and methods that set them."""
    since: str = "0.5"
    model: tuple = ()
    solver: str = "highs"
    has_prices: bool = True


def discrete(*arguments, **named):
    return Case(*arguments, **named, has_prices=False)


CASES = {
    # The first few are quick tests.
    "scaled variables": Case(scaled_variables, "scaling", "0.10"),
    "scaled rows": Case(scaled_rows, "scaling", "0.10"),
    "a row without terms": Case(without_terms, "coeffs"),
    "all scaled, with squares": Case(all_scaled, "scaling", "0.10", solver="gurobi"),
    "scaled objective": Case(scaled_objective, "scaling", "0.10"),
    "bounds": Case(
        lambda m: sites(m, lower=by_site(0, 1, 0), upper=3),
        "lower upper add_variables variables objective",
    ),
    "masked variables": Case(lambda m: sites(m, upper=4, mask=by_site(0, 1, 1) > 0), "labels mask"),
    "binary": discrete(lambda m: sites(m, (3, 2, 4), (1, 99, 1), binary=True), "binary"),
    "integer": discrete(lambda m: sites(m, (5, 7.5, 9), integer=True, upper=1.5), "integer"),
    "scaled integer": discrete(
        lambda m: sites(m, (5, 7.5, 9), integer=True, scaling=1e-3), "scaling", "0.10"
    ),
    "semi-continuous, on": discrete(
        lambda m: sites(m, lower=20, upper=30, semi_continuous=True), "semi_continuous", "0.7"
    ),
    "semi-continuous, off": discrete(
        lambda m: sites(m, rents=(9, 9, 9), lower=20, upper=30, semi_continuous=True), "", "0.7"
    ),
    "semi-continuous, scaled": discrete(
        lambda m: sites(m, lower=20, upper=30, semi_continuous=True, scaling=0.1), "", "0.10"
    ),
    "sos1": discrete(lambda m: ordered(m, 1), "sos_type sos_dim add_sos_constraints", "0.8"),
    "sos2": discrete(lambda m: ordered(m, 2), "sos_type", "0.8"),
    "sos2 in the solver": discrete(lambda m: ordered(m, 2), "sos_type", "0.6", solver="gurobi"),
    "sos2, unsorted": discrete(unsorted_set, "sos_dim", "0.6", solver="gurobi"),
    "sos with a big M": discrete(
        lambda m: ordered(m, 1, np.inf, big_m=5), "big_m_upper big_m", "0.8"
    ),
    "sos, reformulated": discrete(reformulated, "sos_reformulation_state", "0.8"),
    "fixed": Case(lambda m: m.variables["Generator-p_nom"].fix(5), "lower upper", "0.8"),
    "fixed binary": discrete(
        lambda m: sites(m, (3, 2, 4), binary=True).fix(by_site(1, 1, 0)), "lower upper", "0.8"
    ),
    "relaxed": Case(lambda m: sites(m, (5, 3, 9), binary=True).relax(), "relaxed_registry", "0.7"),
    "rows": Case(limit, "vars coeffs rhs lhs constraints add_constraints"),
    "signs": Case(mixed_signs, "sign"),
    "masked rows": Case(lambda m: limit(m, mask=hours(m, 0, 0, 1, 0) > 0), "labels mask"),
    "frozen": Case(
        lambda m: limit(m, freeze=True), "csr active_positions con_labels freeze", "0.8"
    ),
    "frozen, masked and scaled": Case(
        lambda m: limit(
            m, freeze=True, mask=hours(m, 0, 1, 1, 0) > 0, scaling=hours(m, 1, 2, 9, 4)
        ),
        "scaling",
        "0.10",
    ),
    "soft": Case(lambda m: limit(m, penalty=0.1), "penalty", "0.10"),
    "soft and frozen": Case(lambda m: limit(m, penalty=0.1, freeze=True), "penalty", "0.10"),
    "removed": Case(removed, "labels"),
    "squares": Case(squares, "expression expr sense add_objective", solver="gurobi"),
    "piecewise by sets": discrete(
        lambda m: piecewise(m, "sos2"), "piecewise_formulations add_piecewise_formulation", "0.8"
    ),
    "piecewise by steps": discrete(lambda m: piecewise(m, "incremental"), "", "0.8"),
    "named expressions": Case(named, "add_expressions", "0.9"),
    "auto_mask": Case(masked_by_nan, "auto_mask", "0.7", (("auto_mask", True),)),
    "chunk": Case(limit, "chunk", "0.5", (("chunk", 2),)),
    "dtypes": Case(limit, "dtypes", "0.9", (("dtypes", {"labels": np.int64}),)),
    "force_dim_names": Case(limit, "force_dim_names", "0.5", (("force_dim_names", True),)),
    # Before 0.10, plain linopy cannot stack a frozen constraint with those of later variables.
    "all frozen": Case(limit, "freeze_constraints", "0.10", (("freeze_constraints", True),)),
    "sparse": Case(scaled_variables, "sparse", "0.10", (("sparse", True),)),
}
IN_CI = (
    "all scaled, with squares",
    "semi-continuous, off",
    "sos2",
    "fixed",
    "sparse",
)
INSTALLED = [
    name for name, case in CASES.items() if Version(linopy.__version__) >= Version(case.since)
]


def solved(case, learning, rate=0.0):
    n = one_year()
    n.learning.remove("solar")
    n.learning.add("solar", learning_rate=rate, initial_experience=2)
    n.c.generators.static.loc["solar", "p_nom_max"] = 100
    arguments = (
        {"reformulate_sos": "auto"} if hasattr(linopy.Model, "undo_sos_reformulation") else {}
    )
    with ExitStack() as stack:
        if dict(case.model).get("sparse"):
            stack.enter_context(linopy.options)
            linopy.options["semantics"] = "v1"
        ending = n.optimize(
            extra_functionality=lambda n, _: case.change(n.model),
            model_kwargs=dict(case.model),
            solver_name=case.solver,
            learning=learning,
            **arguments,
        )
    assert ending == ("ok", "optimal")
    return n


@cache
def unchanged():
    return solved(Case(lambda m: None, ""), learning=False).objective


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.ci] * (name in IN_CI)) for name in INSTALLED]
)
def test_at_a_rate_of_0_it_acts_as_in_plain_pypsa(name, caplog):
    case = CASES[name]
    if case.solver not in linopy.available_solvers:
        pytest.skip(f"needs {case.solver}")
    plain, ours = solved(case, False), solved(case, {"gap": 1e-6})
    assert plain.objective != pytest.approx(unchanged(), rel=1e-4), "the case does not bind"
    assert ours.objective == pytest.approx(plain.objective, rel=1e-5)
    assert ours.model.objective.value == pytest.approx(plain.model.objective.value, rel=1e-5)
    assert ours.learning.report.lower_bound == pytest.approx(plain.objective, rel=1e-4)
    for key, variable in plain.model.variables.items():
        np.testing.assert_allclose(ours.model.variables[key].solution, variable.solution, atol=2e-3)
    for key in (
        {"Bus-nodal_balance", "limit"} & set(plain.model.constraints) if case.has_prices else ()
    ):
        duals = (n.model.constraints[key].dual for n in (ours, plain))
        np.testing.assert_allclose(*duals, atol=2e-3)
    assert "does not know" not in caplog.text
    assert ("'at least' cannot be met" in caplog.text) == (case.change is without_terms)
    for kind, _, item in parts_of(ours.model):
        assert fields_of(item).keys() <= CONTENTS[kind].keys()


def test_every_field_and_every_way_to_set_one_has_a_case():
    """This fails when linopy gains a field, or an argument or method that adds to a model."""
    covered = {word for case in CASES.values() for word in case.covers.split()}
    handled = {
        f for fields in CONTENTS.values() for f, t in fields.items() if t is Handling.HANDLED
    }
    assert handled <= covered
    adding = [name for name in dir(linopy.Model) if name.startswith("add_")]
    refused = {"add_indicator_constraints"}
    assert set(adding) <= covered | refused
    stored_as_given = {"__init__", "add_variables", "add_constraints", "add_sos_constraints"}
    methods = (stored_as_given | {"add_objective"}) & set(dir(linopy.Model))
    arguments = {a for m in methods for a in inspect.signature(getattr(linopy.Model, m)).parameters}
    idle = "self kwargs name coords variable overwrite solver_dir set_names_in_solver_io"
    assert arguments <= covered | set(idle.split())
    m = small_model()
    if hasattr(m, "add_indicator_constraints"):
        m.add_constraints(m["x"] <= 5, freeze=True)
        m.add_indicator_constraints(m["on"], 1, m["x"] <= 2)
    for kind, _, item in parts_of(m):
        assert fields_of(item).keys() <= CONTENTS[kind].keys()


def small_model():
    m = linopy.Model()
    x = m.add_variables(0, 9, [SITES], name="x")
    m.add_variables(binary=True, name="on")
    m.add_constraints(x >= 1, name="least")
    m.add_objective(x.sum())
    return m


@needs_linopy("0.8")
@pytest.mark.parametrize("frozen", [False, True])
def test_indicator_constraints_are_refused_by_name(frozen):
    m = small_model()
    m.freeze_constraints = frozen
    m.add_indicator_constraints(m["on"], 0, m["x"] <= 2, name="if off")
    with pytest.raises(LearningError, match=r"indicator constraints: 'if off'\. Use a big M"):
        read_program(m)


@needs_linopy("0.8")
@pytest.mark.slow
@pytest.mark.ci
def test_a_frozen_constraint_keeps_its_variables_while_ours_come_and_go(recwarn):
    n = one_year(p_nom_max=100)
    m = n.optimize.create_model()
    for most in (5, 3):
        land = m.add_variables(0, most, name=f"land {most}")
        m.add_constraints(solar(m) - land <= 0, name=f"within {most}", freeze=True)
        assert n.optimize.solve_model() == ("ok", "optimal")
        assert n.objective == pytest.approx(solar_cost(most) + 10 * residual_load(most).sum())
        assert m.constraints[f"within {most}"].dual < 0
        n.learning.add(
            "solar", learning_rate=0.2, initial_experience=2, floor=1e-12, overwrite=True
        )
    assert linopy.constants.PerformanceWarning not in {warning.category for warning in recwarn}


def test_a_bound_or_limit_that_is_nan_is_refused_by_name():
    m = small_model()
    m.add_variables(0, by_site(1, np.nan, 1), name="blank")
    m.constraints["least"].data["rhs"][1] = np.nan
    with pytest.raises(LearningError, match="'blank', 'least' hold NaN"):
        read_program(m)


def test_a_field_of_a_newer_linopy_gets_a_warning_unless_it_is_at_its_default(monkeypatch, caplog):
    add_variables = linopy.Model.add_variables

    def newer(self, *arguments, step=0.0, **named):
        variable = add_variables(self, *arguments, **named)
        variable.data["step"] = xr.full_like(variable.labels, step, float)
        variable.attrs["cone"] = None
        return variable

    monkeypatch.setattr(linopy.Model, "add_variables", newer)
    caplog.set_level(logging.WARNING)
    read_program(m := small_model())
    assert not caplog.messages
    m.add_variables(name="stepped", step=0.5)
    m.variables["x"].attrs["cone"] = "rotated"
    m.constraints["least"].attrs["lazy"] = True
    read_program(m)
    assert [message.split("know ")[1].split(",")[0] for message in caplog.messages] == [
        "'cone' of the variable 'x'",
        "'step' of the variable 'stepped'",
        "'lazy' of the constraint 'least'",
    ]


def scale_all(n, _):
    random = np.random.default_rng(0)
    for container in (n.model.variables, n.model.constraints):
        for _, item in container.items():
            item.scaling = 10.0 ** random.integers(-3, 3)
    n.model.objective.scaling = 1e-4


@needs_linopy("0.10")
def test_scaling_leaves_a_learning_optimum_and_its_bound_as_they_are():
    built = np.linspace(0, 100, 100_001)
    least = (solar_cost(built) + 10 * residual_load(built).sum(axis=1)).min()
    n = one_year(p_nom_max=100)
    assert n.optimize(extra_functionality=scale_all, learning={"gap": 1e-4}) == ("ok", "optimal")
    assert n.objective == pytest.approx(least)
    assert 0.999 * least < n.learning.report.lower_bound <= least


@needs_linopy("0.10")
@pytest.mark.slow
@pytest.mark.parametrize("mode", ["optimize_myopic", "optimize_by_period"])
def test_scaling_changes_no_plan_or_price_of_another_mode(mode):
    plain, scaled = examples.village(), examples.village()
    for n, change in ((plain, None), (scaled, scale_all)):
        n.learning.add("solar", learning_rate=0.2, initial_experience=1)
        n.c.generators.static["p_nom_max"] = 100.0
        assert getattr(n.learning, mode)(extra_functionality=change)[0] == "ok"
    assert scaled.objective == pytest.approx(plain.objective)
    for table in (
        lambda n: n.c.generators.static["p_nom_opt"],
        lambda n: n.c.buses.dynamic["marginal_price"],
    ):
        np.testing.assert_allclose(table(scaled), table(plain), rtol=1e-6, atol=1e-9)
