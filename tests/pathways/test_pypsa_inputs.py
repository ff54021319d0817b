"""Every input of PyPSA, set to a value that binds, and held against plain PyPSA at a rate of 0."""

import inspect
import re
from functools import cache

import numpy as np
import pytest
from horizons import QUIET, blank, new
from pypsa.optimization import global_constraints
from pypsa_cases import (
    BROWNFIELD,
    FIXED,
    INSTALLED,
    LIMITS,
    all_cases,
    costs_by_island,
    hold_to_outputs,
    network,
)
from stacks import has_pypsa, needs_pypsa

from pypsa_learning import LearningError, expand_to_periods, join_periods, pathway_differences
from pypsa_learning.compat.pypsa_api import nominal_attrs
from pypsa_learning.members.pypsa_inputs import (
    INPUTS,
    LIMIT_TYPES,
    Differences,
    Join,
    Sampled,
    Solve,
)

pytestmark = pytest.mark.filterwarnings("ignore:The `v_ang_min` attribute")

PERIODS = [2030, 2040]
EXACT = QUIET | {"solver_options": {"output_flag": False, "mip_rel_gap": 0}}
WARNED = {Join.EACH_VINTAGE, Join.RUNS_ON, Join.YEARLY}
WARNING_REASONS = ["each vintage by itself", "runs on from the period before"]


def group_of(case):
    """HiGHS takes no integers beside quadratic costs, and is slow with too many at once."""
    stated = [case.attribute, *case.given]
    if "marginal_cost_quadratic" in stated:
        return "quadratic"
    if "maintainable" in stated:
        return "maintenance"
    if case.attribute.startswith("piecewise"):
        return "piecewise" if case.attribute.endswith("capital_cost") else "by dispatch"
    return "integer" if "committable" in stated or case.attribute.endswith("_mod") else "linear"


GROUPS = {"linear": []}
for _case in all_cases():
    GROUPS.setdefault(group_of(_case), []).append(_case)
# Plain PyPSA cannot build these curves in a network with periods.
BY_DISPATCH = GROUPS.pop("by dispatch", [])
# An asset with a curve of PyPSA's cannot learn, so these groups get one that can.
for _cases in filter(None, [BY_DISPATCH, GROUPS.get("piecewise")]):
    _cases.append(
        next(case for case in GROUPS["linear"] if case.island == "Generator/p_max_pu/new")
    )
each_group = pytest.mark.parametrize("group", GROUPS)


def plain_costs(n):
    status = n.optimize(multi_investment_periods=n.has_periods, learning=False, **EXACT)
    assert status == ("ok", "optimal")
    return costs_by_island(n)


def at_rate_zero(n, cases):
    """All plants learn, but for those that cannot."""
    members = [
        f"{case.island} carrier"
        for case in cases
        if case.variant != FIXED and "piecewise" not in case.attribute
    ]
    known = {carrier for c in nominal_attrs for carrier in n.c[c].static.get("carrier", [])}
    members = [carrier for carrier in members if carrier in known]
    n.learning.add(
        "all", members=members, learning_rate=0, initial_experience=100, vintage_costs="keep"
    )
    return n


def inputs(cases):
    return {(case.component, case.attribute) for case in cases}


def islands_of(rows):
    return {name.split()[0] for name in rows["name"]}


def of_one_year(group):
    """A network without periods cannot state what is about them."""
    return [case for case in GROUPS[group] if case.treatment.join is not Join.DATES]


@cache
def yearly_costs(group, is_set):
    return plain_costs(network(of_one_year(group), is_set=is_set))


@cache
def plain_pathway(group, is_set):
    """The cost of each island, and the objective."""
    n = network(GROUPS[group], is_set=is_set, periods=PERIODS)
    return plain_costs(n), n.objective


@pytest.mark.core
def test_the_table_has_every_input_of_the_installed_pypsa():
    assert sorted(INSTALLED - set(INPUTS)) == []
    if has_pypsa("1.4"):
        assert sorted(set(INPUTS) - INSTALLED) == []


@pytest.mark.core
def test_the_table_has_every_type_of_global_constraint():
    source = inspect.getsource(global_constraints)
    named = set(re.findall(r"""type == ["'](\w+)["']|["'](?!define)(\w+_limit)["']""", source))
    assert {first or second for first, second in named} == set(LIMIT_TYPES) == set(LIMITS)


@each_group
@pytest.mark.slow
def test_each_value_binds_unless_pypsa_does_not_read_it(group):
    cases = GROUPS[group]
    without, with_it = (plain_pathway(group, is_set)[0] for is_set in (False, True))
    binding = [c for c in cases if not np.isclose(with_it[c.island], without[c.island], 1e-6)]
    assert inputs(binding) == inputs(c for c in cases if c.treatment.solve is not Solve.UNREAD)


@each_group
@pytest.mark.slow
def test_a_solve_costs_what_plain_pypsa_does(group):
    cases = GROUPS[group]
    n = network(cases, periods=PERIODS)
    expected = plain_pathway(group, True)[1]
    status = at_rate_zero(n, cases).optimize(multi_investment_periods=True, **EXACT)
    assert status == ("ok", "optimal")
    assert n.objective == pytest.approx(expected, 1e-7)


def warned_of(cases, networks, **arguments):
    """The cases of which a join warns that they do not act as in their networks."""
    rows = pathway_differences(join_periods(networks, **arguments), networks)
    assert rows[rows["reason"] == ""].to_numpy().tolist() == []
    islands = islands_of(rows[rows["reason"].isin(WARNING_REASONS)])
    warned = [case for case in cases if case.island in islands]
    assert [c.island for c in warned if WARNED.isdisjoint(t.join for t in c.treatments)] == []
    return warned


def unequal(cases, networks, expected, **arguments):
    """The islands whose cost in the pathway is not the expected one, with both."""
    found = plain_costs(join_periods(networks, discount_rate=0, **arguments))
    pairs = {case.island: (found[case.island], expected[case.island]) for case in cases}
    return {island: pair for island, pair in pairs.items() if not np.isclose(*pair, 1e-5)}


@pytest.mark.slow
@pytest.mark.parametrize("group", GROUPS)
def test_a_network_joined_to_itself_costs_the_same_each_year(group):
    cases = of_one_year(group)
    warned = warned_of(cases, dict.fromkeys(PERIODS, network(cases)))
    # One fixed plant has no vintages, and these cases end each period as they begin it.
    cases = [
        case
        for case in cases
        if case not in warned or (case.variant == FIXED and case.treatment.join is not Join.RUNS_ON)
    ]
    networks = dict.fromkeys(PERIODS, network(cases))
    assert unequal(cases, networks, 20 * yearly_costs(group, True)) == {}


def changing(cases):
    return {2030: network(cases, is_set=False), 2040: network(cases)}


def may_change(case):
    """Existing capacity stays as it was built, and what is sized once cannot change."""
    rules = {treatment.join for treatment in case.treatments}
    once = Join.SIZED_ONCE in rules or case.plant in ("Line", "Transformer")
    if case.treatment.join is Join.MUST_AGREE or case.variant == BROWNFIELD:
        return False
    return not once or (case.variant == FIXED and "_extendable" not in case.attribute)


@each_group
@pytest.mark.slow
def test_each_period_of_a_join_has_the_value_of_its_own_network(group):
    cases = [case for case in of_one_year(group) if may_change(case)]
    warned = warned_of(cases, changing(cases), lifetimes=10)
    cases = [case for case in cases if case not in warned]
    expected = 10 * (yearly_costs(group, False) + yearly_costs(group, True))
    assert unequal(cases, changing(cases), expected, lifetimes=10) == {}


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [c for c in all_cases() if c.treatment.join is Join.MUST_AGREE and c.variant == FIXED],
    ids=lambda case: case.island,
)
def test_a_join_refuses_a_change_in_what_must_agree(case):
    with pytest.raises(LearningError, match=f"{case.island}.* another"):
        join_periods(changing([case]))


@each_group
@pytest.mark.slow
def test_pathway_differences_lists_a_change_in_each(group):
    cases = [c for c in GROUPS[group] if c.treatment.differences is Differences.COMPARED]
    pathway = join_periods(dict.fromkeys(PERIODS, network(cases, is_set=False)), lifetimes=10)
    rows = pathway_differences(pathway, dict.fromkeys(PERIODS, network(cases)))
    listed = islands_of(rows[rows["reason"] == ""])
    assert inputs(case for case in cases if case.island in listed) == inputs(cases)


@needs_pypsa("1.3")
@pytest.mark.slow
def test_piecewise_curves_of_dispatch_bind_in_one_year_and_are_joined():
    networks = changing(BY_DISPATCH)
    without, with_it = map(plain_costs, networks.values())
    assert (~np.isclose(without, with_it)).sum() == len(BY_DISPATCH)
    n = at_rate_zero(network(BY_DISPATCH), BY_DISPATCH)
    assert n.optimize(**EXACT) == ("ok", "optimal")
    assert n.objective == pytest.approx(networks[2040].objective, 1e-7)
    pathway = join_periods(networks, lifetimes=10)
    assert "" not in set(pathway_differences(pathway, networks)["reason"])
    rows = pathway_differences(pathway, dict.fromkeys(PERIODS, networks[2040]))
    assert len(islands_of(rows[rows["reason"] == ""])) == len(BY_DISPATCH)


@pytest.mark.parametrize("groups", ["linear", "quadratic", "integer piecewise"])
@pytest.mark.filterwarnings("ignore:constraint .* uses dimension 'snapshot'")
@pytest.mark.slow
def test_plain_pypsa_accepts_a_plan_by_period_at_its_cost(groups):
    """Of 12 snapshots a period, 8 are sampled. A plan with integers need not be the best."""
    cases = [case for group in groups.split() for case in GROUPS.get(group, [])]
    plain, n = (network(cases, periods=PERIODS, days=3) for _ in range(2))
    rough = QUIET | {"solver_options": {"output_flag": False, "mip_rel_gap": 0.3}}
    assert at_rate_zero(n, cases).learning.optimize_by_period(**rough) == ("ok", "optimal")
    model = plain.optimize.create_model(multi_investment_periods=True)
    bound = n.learning.report.lower_bound
    if groups == "linear":
        assert model.solve("highs", "direct", output_flag=False) == ("ok", "optimal")
        least = model.objective.value
        assert 0.95 * least < bound <= least <= n.objective < 1.002 * least
    else:
        assert bound is None
    # The linear plan breaks a row by 1e-6 of its terms, as it may. Those are some tens here.
    held_within, cost_within = (5e-5, 1e-5) if groups == "linear" else (1e-5, 1e-6)
    hold_to_outputs(model, n, held_within)
    cost = model.objective.expression
    if groups == "quadratic":
        # All variables are held, so an LP will do.
        model.objective = model["Generator-p"].sum()
    assert model.solve("highs", "direct", output_flag=False) == ("ok", "optimal")
    assert n.objective == pytest.approx(float(cost.solution), cost_within)


@needs_pypsa("1.4")
def test_a_run_by_period_refuses_what_the_table_says():
    cases = [case for case in all_cases() if case.treatment.sample is Sampled.REFUSED]
    assert inputs(cases) == inputs(GROUPS["maintenance"])
    n = at_rate_zero(network(cases, periods=PERIODS, days=4), cases)
    with pytest.raises(LearningError, match="maintenance"):
        n.learning.optimize_by_period(**QUIET)


def with_cable(learning_rate, **limit):
    n = blank(load=200)
    n.add("Bus", "north")
    n.add("Generator", ["gas", "wind"], bus=["el", "north"], p_nom=200, marginal_cost=[500, 0])
    n.add("Link", "cable", bus0="north", bus1="el", carrier="DC", **new(100))
    if limit:
        budget = {"type": "transmission_expansion_cost_limit", "sense": "<=", "constant": 5000}
        n.add("GlobalConstraint", "budget", **budget | limit)
    n.learning.add("DC", learning_rate=learning_rate, initial_experience=10)
    return n


@pytest.mark.slow
@pytest.mark.ci
def test_a_budget_for_transmission_is_refused_only_if_it_would_misprice_a_member():
    with pytest.raises(LearningError, match="'budget' would count 'cable' at their costs before"):
        with_cable(0.2, carrier_attribute="AC, DC").optimize(**QUIET)
    for rate, carriers, built in ((0, "AC, DC", 50), (0.2, "AC", 200)):
        n = with_cable(rate, carrier_attribute=carriers)
        n.optimize(**QUIET)
        assert n.c.links.static.at["cable", "p_nom_opt"] == pytest.approx(built)


@pytest.mark.slow
@pytest.mark.ci
def test_a_constraint_of_the_users_on_input_costs_is_warned_of(caplog):
    names = ["sum", "Link-capex", "GlobalConstraint-budget", "site_budget"]

    def limits(n, snapshots):
        built = n.model["Link-p_nom"]
        spent = (built * n.c.links.static["capital_cost"]).sum()
        for name in names:
            n.model.add_constraints(spent <= 9e3, name=name)
        n.model.add_constraints(3 * built.sum() <= 500, name="corridor")
        n.model.add_constraints(n.model.objective.expression <= 1e9, name="total")

    with_cable(0.2, type="investment", constant=9e3).optimize(extra_functionality=limits, **QUIET)
    assert re.findall("'(.*)' seems to count 'cable'", caplog.text) == names


@pytest.mark.slow
@pytest.mark.ci
def test_an_input_that_the_table_lacks_is_warned_of_unless_it_is_at_its_default(
    monkeypatch, caplog
):
    monkeypatch.delitem(INPUTS, ("Link", "p_max_pu"))
    n = with_cable(0.2)
    n.c.links.dynamic["p_max_pu"]["cable"] = 1.0
    n.optimize.create_model()
    assert "does not know" not in caplog.text
    n.c.links.dynamic["p_max_pu"]["cable"] = [1, 0.5]
    for use in (n.optimize.create_model, lambda: expand_to_periods(n, PERIODS)):
        caplog.clear()
        use()
        assert "'cable' (Link) set 'p_max_pu', which this version" in caplog.text


@pytest.mark.slow
@pytest.mark.ci
def test_a_type_of_limit_that_the_table_lacks_is_warned_of(monkeypatch, caplog):
    monkeypatch.delitem(LIMIT_TYPES, "transmission_expansion_cost_limit")
    with_cable(0, carrier_attribute="DC").optimize.create_model()
    assert "PyPSA builds 'budget' by a type that this version" in caplog.text


@pytest.mark.slow
@pytest.mark.ci
def test_a_start_costs_the_same_in_each_year_of_a_pathway():
    n = blank(hours=3, load=[10, 0, 10])
    unit = {"committable": True, "p_min_pu": 0.5, "start_up_cost": 70, "shut_down_cost": 5}
    n.add("Generator", "coal", bus="el", p_nom=10, marginal_cost=1, **unit)
    pathway = expand_to_periods(n, PERIODS)
    pathway.optimize(multi_investment_periods=True, **QUIET)
    years = pathway.investment_period_weightings["objective"].sum()
    assert pathway.objective == pytest.approx(years * (20 + 70 + 5))
    del pathway.c.generators.static["pathway_yearly"]
    rows = pathway_differences(pathway, dict.fromkeys(PERIODS, n))
    assert set(rows["attribute"][rows["reason"] == ""]) == {"start_up_cost", "shut_down_cost"}


@needs_pypsa("1.4")
@pytest.mark.parametrize(
    "way",
    ["whole", *(pytest.param(way, marks=pytest.mark.slow) for way in ("myopic", "scenarios"))],
)
def test_a_plant_is_serviced_within_each_period(way):
    """The cheapest spell would be the last hour of one period and the first of the next."""
    n = blank(hours=4, load=[1, 10, 10, 1])
    serviced = {"maintainable": True, "maintenance_duration": 2}
    n.add("Generator", "nuclear", bus="el", p_nom=10, marginal_cost=1, **serviced)
    n.add("Generator", "oil", bus="el", carrier="oil", marginal_cost=200, **new(1))
    n.learning.add("oil", learning_rate=0.1, initial_experience=10)
    pathway = expand_to_periods(n, PERIODS)
    if way == "scenarios":
        pathway.set_scenarios({"wet": 0.5, "dry": 0.5})
    if way == "myopic":
        pathway.learning.optimize_myopic(**QUIET)
    else:
        pathway.optimize(multi_investment_periods=True, **QUIET)
    hours = pathway.c.generators.dynamic["maintenance"].round().filter(like="nuclear")
    for spell in hours.to_numpy().T.reshape(-1, 4).tolist():
        assert spell in ([1, 1, 0, 0], [0, 0, 1, 1])
