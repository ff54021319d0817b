"""Every edit of `n.model` is named before a run builds its own model, and nothing else is."""

from unittest import mock

import numpy as np
import pytest
from networks import one_year
from stacks import needs_linopy

from pypsa_learning import examples
from pypsa_learning.model import build
from pypsa_learning.model.build import warn_of_unseen_edits

LIMIT = "Generator-ext-p-upper"


@pytest.fixture
def named(caplog):
    def edits_of(n):
        caplog.clear()
        warn_of_unseen_edits(n)
        return "".join(text.split("in it: ")[1].split(". Make")[0] for text in caplog.messages)

    return edits_of


def arrays_of(model):
    """Every array that decides the model, by the name of its part."""
    for kind, items, keys in (
        ("variable", model.variables, ("lower", "upper")),
        ("constraint", model.constraints, ("coeffs", "vars", "rhs", "sign")),
    ):
        for name in ("Generator-p", "Generator-p_nom") if kind == "variable" else (LIMIT,):
            yield from ((f"{kind} {name!r}", items[name].data.variables[key]) for key in keys)
    terms = model.objective.expression.data.variables
    yield from (("the objective", terms[key]) for key in ("coeffs", "vars"))


@pytest.mark.core
def test_the_least_change_of_any_array_is_named_even_before_there_are_technologies(named):
    n = one_year()
    n.learning.remove("solar")
    model = n.optimize.create_model()
    for part, array in arrays_of(model):
        before, values = array.data, array.to_numpy().copy()
        first = values.flat[0]
        if values.dtype.kind == "f":
            values.flat[0] = np.nextafter(first, np.inf) if np.isfinite(first) else 1e9
        else:
            values.flat[0] = first + 1 if values.dtype.kind == "i" else "="
        array.data = values
        assert named(n) == part
        array.data = before
    assert not named(n)

    output = model["Generator-p"]
    model.add_constraints(output.sum() <= 1e3, name="learning_target")
    output.attrs["integer"] = True
    model.objective = model.objective.expression + (output * output).sum()
    assert named(n) == "variable 'Generator-p', constraint 'learning_target', the objective"


@pytest.mark.slow
@pytest.mark.core
@pytest.mark.parametrize("edited", ["", "the objective"])
def test_what_we_and_linopy_do_to_a_model_neither_is_an_edit_nor_hides_one(edited, named):
    n = one_year()
    # linopy takes such terms out of the model when it solves.
    n.c.generators.dynamic["p_max_pu"].iloc[0] = 1e-12
    model = n.optimize.create_model()
    if edited:
        model.objective = model.objective.expression + 1e-9 * model["Generator-p"].sum()
    n = n.copy()
    n.learning.add("solar", learning_rate=0.1, initial_experience=9, overwrite=True)
    n.optimize.solve_model()
    assert named(n) == edited
    n.optimize.solve_model(learning=False)
    assert named(n) == edited


@pytest.mark.slow
def test_a_least_cost_holds_though_its_model_once_had_other_curves():
    n = one_year()
    n.optimize.create_model()
    n.learning.add("solar", learning_rate=0.1, initial_experience=9, overwrite=True)
    n.optimize.solve_model()
    assert n.optimize.optimize_mga(weights={"Generator": {"p_nom": {"solar": 1}}})[0] == "ok"


@needs_linopy("0.8")
@pytest.mark.slow
@pytest.mark.core
def test_frozen_constraints_are_read_too(named):
    n = one_year()
    n.optimize(model_kwargs={"freeze_constraints": True}, learning=False)
    assert not named(n)
    limit = n.model.constraints[LIMIT]
    n.model.remove_constraints(LIMIT)
    n.model.add_constraints(2 * limit.lhs <= limit.rhs, name=LIMIT)
    assert named(n) == f"constraint {LIMIT!r}"


@pytest.mark.slow
def test_a_model_that_was_built_without_us_is_not_dropped_in_silence(named):
    n = one_year()
    build.original["create_model"](n.optimize)
    assert "no record" in named(n)


@pytest.mark.slow
def test_a_call_reads_its_model_once_and_no_copy_at_all():
    n = examples.village()
    n.learning.add("solar", learning_rate=0.2, initial_experience=4)
    with mock.patch.object(build, "model_parts", wraps=build.model_parts) as reading:
        n.learning.optimize_by_period()
        assert reading.call_count == 0
        n.optimize(multi_investment_periods=True)
        assert reading.call_count == 1
        n.optimize(multi_investment_periods=True, learning=False)
        assert reading.call_count == 2
