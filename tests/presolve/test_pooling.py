import pytest
from networks import assert_feasible, assert_optimal, random_pathway

from pypsa_learning.model.matrices import Matrices
from pypsa_learning.parameters.options import Options
from pypsa_learning.solvers.interface import SolverChoice

MULTI = {"multi_investment_periods": True}
SEQUENTIAL = {"method": "sequential"}


def pooled_together(n, variable, one, other):
    """Whether two assets share their operating columns in the last period."""
    labels = n.model.variables[variable].labels.isel(snapshot=-1).sel(name=[one, other])
    matrices = Matrices(n, n.optimize._learning.attachment, SolverChoice())
    presolved = matrices.task(Options()).presolve()
    return len(set(presolved.columns[matrices.columns[labels.to_numpy()]])) == 1


@pytest.mark.ci_cases(1)
@pytest.mark.parametrize("seed", range(4))
def test_pooling_changes_nothing_but_the_size(seed):
    n = random_pathway(seed)
    n.optimize.create_model(**MULTI)
    n.optimize.solve_model(learning=SEQUENTIAL | {"pool_vintages": False})
    unpooled = n.objective
    n.optimize.solve_model(learning=SEQUENTIAL, assign_all_duals=True)
    assert n.objective == pytest.approx(unpooled, 1e-8)
    assert_optimal(n.model)
    assert n.c.generators.dynamic["mu_upper"]["solar a-2030"].abs().sum() > 0
    for variable, site in [
        ("Generator-p", "solar a"),
        ("StorageUnit-state_of_charge", "battery"),
        ("Link-p", "cable"),
        ("Store-e", "tank"),
    ]:
        assert pooled_together(n, variable, f"{site}-2030", f"{site}-2040")
    assert not pooled_together(n, "Generator-p", "solar a-2040", "solar b-2040")


def limit_one_vintage(n, snapshots):
    spare = n.model.add_variables(0, 1, name="spare")
    output = n.model.variables["Generator-p"].sel(name="solar a-2030").sum()
    n.model.add_constraints(output - spare <= 2, name="cap")


@pytest.mark.ci_cases(1)
@pytest.mark.parametrize(
    ("variable", "site", "attribute", "value"),
    [
        ("Generator-p", "solar a", None, None),
        ("Link-p", "cable", "efficiency", 0.8),
        ("Generator-p", "solar a", "marginal_cost", 0.01),
        ("StorageUnit-state_of_charge", "battery", "max_hours", 3),
        ("StorageUnit-state_of_charge", "battery", "cyclic_state_of_charge_per_period", False),
        ("Store-e", "tank", "standing_loss", 0.1),
        ("Link-p", "cable", "committable", True),
    ],
)
def test_vintages_that_differ_stay_apart(variable, site, attribute, value):
    n = random_pathway()
    if attribute:
        n.c[variable.partition("-")[0]].static.loc[f"{site}-2030", attribute] = value
    n.optimize.create_model(**MULTI)
    if attribute is None:
        limit_one_vintage(n, n.snapshots)
    n.optimize.solve_model(learning=SEQUENTIAL | {"pool_vintages": False})
    unpooled = n.objective
    n.optimize.solve_model(learning=SEQUENTIAL)
    assert n.objective == pytest.approx(unpooled, 1e-4 if attribute == "committable" else 1e-8)
    assert_feasible(n.model)
    assert not pooled_together(n, variable, f"{site}-2030", f"{site}-2040")


@pytest.mark.slow
@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("method", ["auto", "binary"])
def test_the_users_variables_and_constraints_have_their_solution(method):
    n = random_pathway()

    def tax_one_vintage(n, snapshots):
        output = n.model.variables["Generator-p"].sel(name="solar a-2020").sum()
        taxed = n.model.add_variables(name="taxed")
        n.model.add_constraints(taxed - output >= 1, name="tax base")
        n.model.objective.expression += 0.25 * taxed

    n.optimize(**MULTI, extra_functionality=tax_one_vintage, learning={"method": method})
    assert_feasible(n.model)
    output = n.c.generators.dynamic["p"]["solar a-2020"].sum()
    assert n.model.variables["taxed"].solution.item() == pytest.approx(output + 1)
    assert n.model.constraints["tax base"].dual.item() == pytest.approx(0.25)
