"""PyPSA-Eur's and PyPSA-DE's own rules under Snakemake, with the files that the manual asks for.

Set PYPSAEUR_CHECKOUT to checkouts of commits 3a0c865 and 16ed084, separated as in PATH, and
PYPSADE_CHECKOUT to one of 0bafa9c. Run this in their environment. `eur_checkout` says what is
left out.
"""

import os
import re
from pathlib import Path

import numpy as np
import pypsa
import pytest
import yaml
from eur_checkout import YEARS, ComposingCheckout, GermanCheckout, copy_of

from pypsa_learning import pathway_differences

pytestmark = pytest.mark.slow

# With their default, hydrogen comes from gas and no electrolyser is built.
SCARCE = {"sector": {"co2_sequestration_potential": {2030: 1, 2040: 2, 2050: 30}}}


@pytest.fixture(params=os.environ.get("PYPSAEUR_CHECKOUT", "").split(os.pathsep))
def study(request, tmp_path, page, shared_data):
    if not request.param:
        pytest.skip("needs PYPSAEUR_CHECKOUT, a checkout of PyPSA-Eur")
    return copy_of(request.param, tmp_path, page, shared_data)


@pytest.fixture
def scenarios(page):
    return yaml.safe_load(page["config/scenarios.yaml"])


@pytest.mark.parametrize("stack", ["pypsa-eur", "pypsa-de"])
def test_our_stacks_are_their_locks(stack):
    variable = f"{stack.replace('-', '').upper()}_CHECKOUT"
    if not os.environ.get(variable):
        pytest.skip(f"needs {variable}")
    pins = (Path(__file__).parents[2] / ".ci" / f"{stack}.txt").read_text()
    for checkout in os.environ[variable].split(os.pathsep):
        lock = yaml.load(Path(checkout, "pixi.lock").read_text("utf-8"), yaml.CBaseLoader)
        locked = str(lock["environments"]["default"]["packages"]["linux-64"])
        for package, version in re.findall(r"^(\w+)==([\d.]+)", pins, re.M):
            assert f"/{package}-{version}-" in locked


def electrolysers(n):
    return n.links.query("carrier == 'H2 Electrolysis'")


def mean_factor(rate, start, end):
    """Of a curve that begins at 500 MW, by quadrature."""
    edges = np.geomspace(start, end, 20_001)
    middles = (edges[1:] + edges[:-1]) / 2
    return np.average((middles / 500) ** np.log2(1 - rate), weights=np.diff(edges))


def check_chain(study, run, rate, years):
    """Each vintage of electrolysis pays the mean of its stretch of the curve."""
    first = study.network(2030)
    first_cost, experience, paid = electrolysers(first)["capital_cost"].mean(), 500, {}
    for year in years:
        n = study.open(run, year)
        links = electrolysers(n)
        built = links.query("build_year == @year")["p_nom_opt"].sum()
        price = first_cost * mean_factor(rate, experience, experience + built + 1e-6)
        experience += built
        results = n.learning.results.loc["H2 Electrolysis"]
        assert results["experience"].item() == pytest.approx(experience)
        assert n.learning.report.objective == pytest.approx(n.objective)
        assert 0 <= n.learning.report.gap <= 0.01
        paid[year] = price
        used = links[links["p_nom_opt"] > 1]
        assert used["capital_cost"].tolist() == pytest.approx(
            used["build_year"].map(paid).tolist(), 1e-6
        )
        yield n, year, links["p_nom_opt"] @ links["build_year"].map(paid)
    assert experience > 1500


def sunk(n):
    tables = {"p_nom": [n.generators, n.links, n.storage_units], "e_nom": [n.stores]}
    return sum(
        table.query(f"not {size}_extendable and capital_cost > 0")
        .eval(f"{size} * capital_cost")
        .sum()
        for size, listed in (tables | {"s_nom": [n.lines]}).items()
        for table in listed
    )


def test_three_myopic_horizons_learn_and_their_summaries_show_what_was_paid(study, scenarios):
    study.prepare({"fast": scenarios["fast"] | SCARCE}, "myopic")
    study.run(*study.summaries("fast", YEARS))
    summary = study.costs("fast", YEARS)
    for n, year, paid in check_chain(study, "fast", 0.25, YEARS):
        costs = summary[year]
        assert costs["capital", "Link", "H2 Electrolysis"] == pytest.approx(paid, 1e-6)
        # The objective leaves out what fixed assets cost, and counts the rest as paid.
        assert costs.sum() == pytest.approx(n.objective + n.objective_constant + sunk(n), 1e-6)
        assert n.learning.results.loc["solar", "new_capacity"].item() > 0


@pytest.mark.parametrize(("foresight", "years"), [("overnight", [2040]), ("myopic", YEARS)])
def test_at_a_rate_of_zero_each_horizon_equals_the_run_without_us(
    study, scenarios, foresight, years
):
    flat = {"learning_rate": 0, "vintage_costs": "keep"}
    zero = {"learning": {"technologies": {"solar": flat, "H2 Electrolysis": flat}}}
    runs = {"zero": zero | SCARCE, "reference": scenarios["reference"] | SCARCE}
    study.prepare(runs, foresight, years)
    study.run(*(study.result(run, years[-1]) for run in runs))
    for year in years:
        ours, theirs = study.open("zero", year), study.open("reference", year)
        assert len(ours.learning.results) == 2
        assert theirs.learning.results.empty
        assert year == YEARS[0] or electrolysers(theirs)["p_nom_opt"].sum() > 1000
        assert ours.objective == pytest.approx(theirs.objective, 1e-7)
        difference = ours.statistics.capex().sub(theirs.statistics.capex(), fill_value=0)
        assert difference.abs().max() < 1e-6 * theirs.objective


def test_iterative_expansion_learns_with_their_solver_options_and_constraints_of_ours(study):
    options = {"skip_iterations": False, "max_iterations": 2, "min_iterations": 1}
    options |= {"custom_extra_functionality": "../data/study.py"}
    solving = {"options": options, "solver": {"options": "highs-default"}}
    study.prepare({"grid": {"solving": solving}}, "myopic")
    log = study.run(study.result("grid", 2040))
    assert log.count("Using iterative transmission expansion") == 2
    for n, year, _ in check_chain(study, "grid", 0.16, YEARS[:2]):
        assert electrolysers(n).query(f"build_year == {year}")["p_nom_opt"].sum() > 999


def test_overnight_learns_in_its_horizon_and_a_change_under_solving_is_noticed(study, page):
    config = yaml.safe_load(page["config/config.yaml"])
    config["solving"]["learning"] = config.pop("learning")
    study.write("config/config.yaml", yaml.safe_dump(config))
    study.prepare({"once": SCARCE}, "overnight", [2040])
    targets = study.summaries("once", [2040])
    if isinstance(study, ComposingCheckout):
        targets.append(operations := "results/once/networks/operations_2040.nc")
    study.run(*targets)
    n = study.open("once", 2040)
    assert n.learning.year == 2040
    assert (n.learning.results["new_capacity"] > 1000).all()
    built, first_cost = (electrolysers(m) for m in (n, study.network(2040)))
    built = built["p_nom_opt"].sum()
    paid = built * first_cost["capital_cost"].mean() * mean_factor(0.16, 500, 500 + built)
    summary = study.costs("once", [2040])[2040]
    assert summary["capital", "Link", "H2 Electrolysis"] == pytest.approx(paid, 1e-6)
    if isinstance(study, ComposingCheckout):
        dispatched = electrolysers(pypsa.Network(study.folder / operations))
        assert dispatched["p_nom"] @ dispatched["capital_cost"] == pytest.approx(paid, 1e-6)
    config["solving"]["learning"]["technologies"]["solar"]["floor"] = 0.3
    study.write("config/config.yaml", yaml.safe_dump(config))
    assert "params have changed" in study.run(study.result("once", 2040), "--dry-run").lower()


def standing(table, year):
    return table.query("build_year <= @year < build_year + lifetime")


def solved_pathway(study, change=None):
    """The pathway `small`, once its summary is checked against the objective."""
    study.prepare(
        {"small": SCARCE | {"costs": {"social_discountrate": 0.05}}}, "perfect", YEARS, change
    )
    study.run(*study.summaries("small"), configs=study.allow_perfect_foresight())
    n, summary = study.open("small"), study.pathway_costs("small").sort_index()
    weights = n.investment_period_weightings["objective"]
    assert weights[2040] / weights[2030] == pytest.approx(1.05**-10)
    hours = n.snapshot_weightings["objective"]
    for year in YEARS:
        links = standing(electrolysers(n), year)
        paid = weights[year] * links["p_nom_opt"] @ links["capital_cost"]
        stated = summary[year].get(("capital", "Link", "H2 Electrolysis"), 0)
        assert np.nan_to_num(stated) == pytest.approx(paid, 1e-6)
        for component, flow in (("Generator", "p"), ("Link", "p0")):
            prices = n.get_switchable_as_dense(component, "marginal_cost")
            running = (hours * (n.c[component].dynamic[flow] * prices).sum(axis=1))[year].sum()
            stated = summary[year]["marginal", component].sum()
            assert stated == pytest.approx(weights[year] * running, 1e-4)
    return n


def yearly_output(n):
    energy = n.generators_t.p.mul(n.snapshot_weightings["generators"], axis=0)
    return energy.groupby(level="period").sum().T.groupby(n.generators["carrier"]).sum()


def unexplained_differences(n, study):
    """Those that are no noise on costs, no asset that is sized once and no restated limit."""
    table = pathway_differences(n, {year: study.network(year) for year in YEARS})
    is_cost = table["attribute"].str.endswith("_cost")
    costs = table.loc[is_cost, ["in_network", "in_pathway"]].astype(float)
    noise = costs.index[np.isclose(costs["in_network"], costs["in_pathway"], 0.02, 0.02)]
    table = table.drop(noise).query("reason == '' and component != 'GlobalConstraint'")
    return table[~table["attribute"].str.endswith("_extendable")]


def test_perfect_foresight_obeys_each_horizon_and_gives_a_myopic_run_its_outlook(study, page):
    n = solved_pathway(study)
    built = n.learning.results["new_capacity"]
    assert built["solar"].sum() > 1000
    experience = 500 + np.append(0, built["H2 Electrolysis"].cumsum())
    assert experience[-1] > 1500
    first_cost = electrolysers(study.network(2030))["capital_cost"].mean()
    for year, start, end in zip(YEARS, experience, experience[1:], strict=False):
        vintage = electrolysers(n).query(f"build_year == {year} and p_nom_opt > 1")
        price = first_cost * mean_factor(0.16, start, end + 1e-6)
        assert vintage["capital_cost"].tolist() == pytest.approx([price] * len(vintage), 1e-6)
    levels = n.stores_t.e.groupby(level="period").last().T.groupby(n.stores["carrier"]).sum()
    assert levels.loc["co2 sequestered", 2040] == pytest.approx(2e6)
    assert (levels.loc["co2 sequestered"] <= np.array([1e6, 2e6, 30e6]) + 1).all()
    emitted = levels.loc["co2"]
    if isinstance(study, ComposingCheckout):
        emitted = emitted - emitted.shift(fill_value=0)
    assert (emitted <= np.array([90e6, 30e6, 0]) + 1).all()
    output = yearly_output(n)
    assert output.loc["unsustainable solid biomass"].tolist() == pytest.approx([5e6, 0, 0], abs=1)
    assert output.loc["unsustainable bioliquids"].tolist() == pytest.approx([5e6, 0, 0], abs=1)
    assert (output.loc["solid biomass"] <= np.array([60e6, 80e6, 100e6]) + 1).all()
    assert output.at["solid biomass", 2050] > 61e6
    cars = standing(n.stores.query("carrier == 'EV battery'"), 2040)
    size = (
        n.get_switchable_as_dense("Store", "e_max_pu").loc[2040, cars.index].max() @ cars["e_nom"]
    )
    assert size == pytest.approx(5 * 87_500)
    # All but plastic waste are stated in another way, and are checked above.
    differences = unexplained_differences(n, study)
    known = differences["name"].str.contains("bio|EV battery|co2 atmosphere|HVC|no gas boiler")
    assert differences[~known].to_dict("records") == []
    # The result serves a myopic run as its outlook, which claims no bound.
    outlook = page["config/config.outlook.yaml"]
    outlook = outlook.replace("results/small/networks/solved_2050.nc", study.result("small"))
    study.write("config/config.outlook.yaml", outlook)
    study.prepare({"large": SCARCE}, "myopic")
    study.run(study.result("large", 2040), configs=["config/config.outlook.yaml"])
    for year in YEARS[:2]:
        learning = study.open("large", year).learning
        assert learning.report.lower_bound is None
        assert len(learning.results) == 2
    assert (learning.results["new_capacity"] > 1000).all()


LAND = {"IT0 0 0": 3e3, "IT0 0 1": 500}


def with_little_land_and_dearer_fuel(n, year):
    """One bus gets two resource classes that fill up, an old solar plant and an old gas boiler."""
    for table in (n.generators, n.links):
        table["marginal_cost"] *= 1 + (year - YEARS[0]) / 40
    dated = f"-{year}" if year == YEARS[0] else ""
    for carrier, density in (("solar", 1), ("solar-hsat", 4.43 / 5.1)):
        like = f"IT0 0 0 {carrier}{dated}"
        weather = n.generators_t.p_max_pu[like]
        plant = n.generators.loc[like].drop("p_max_pu").to_dict() | {"p_max_pu": weather}
        n.add("Generator", f"IT0 0 1 {carrier}{dated}", **plant)
        for site, land in LAND.items():
            n.generators.loc[f"{site} {carrier}{dated}", "p_nom_max"] = land * density
        if dated and carrier == "solar":
            old = {"p_nom": 2e3, "p_nom_extendable": False, "build_year": 2015, "lifetime": 30}
            n.add("Generator", "IT0 0 0 solar-2015", **plant | old)
    if dated:
        buses = {"bus0": "IT0 0 gas", "bus1": "IT0 0 urban central heat", "bus2": "co2 atmosphere"}
        old = {"p_nom": 50, "build_year": 2015, "lifetime": 30, "efficiency2": 0.2}
        carrier = "urban central gas boiler"
        n.add("Link", f"IT0 0 {carrier}-2015", carrier=carrier, reversed=False, **buses, **old)


def test_a_pathway_shares_its_land_and_pays_each_years_fuel(study):
    n, land_used = solved_pathway(study, with_little_land_and_dearer_fuel), []
    gas = n.generators.query("carrier == 'gas' and bus == 'IT0 0 gas'")
    prices = n.get_switchable_as_dense("Generator", "marginal_cost")
    for year, chargers in zip(YEARS, (55e3, 192.5e3, 275e3), strict=True):
        price = prices.loc[year, standing(gas, year).index.item()].mean()
        assert price == pytest.approx(28.42 * (1 + (year - YEARS[0]) / 40), 1e-3)
        links, plants = standing(n.links, year), standing(n.generators, year)
        assert links.query("carrier == 'BEV charger'")["p_nom_opt"].sum() == pytest.approx(chargers)
        solar = plants.query("bus == 'IT0 0'").groupby("carrier")["p_nom_opt"].sum()
        land_used.append(solar["solar"] + solar["solar-hsat"] * 5.1 / 4.43)
        for site, land in LAND.items():
            fixed = plants.query("carrier == 'solar'")["p_nom_opt"].filter(like=site)
            assert fixed.sum() <= land + 1e-3
    assert max(land_used) == pytest.approx(sum(LAND.values()))
    boiler = n.links.query("carrier == 'urban central gas boiler'").squeeze()
    assert (boiler["p_nom"], boiler["p_nom_opt"], boiler["p_nom_extendable"]) == (50, 50, False)
    new = n.links.query("p_nom_extendable")
    size = new["p_nom_opt"]
    for name in new.index[new["carrier"].str.contains("(?:battery|tanks) discharger")]:
        charger = size[name.replace("discharger", "charger")]
        assert charger == pytest.approx(size[name] * new.at[name, "efficiency"], abs=1e-3)
    for name in new.index[new["reversed"]]:
        assert size[name] == pytest.approx(size[name.replace("-reversed", "")], abs=1e-3)


def test_pypsa_de_keeps_its_german_limits(tmp_path, page, shared_data):
    if not (source := os.environ.get("PYPSADE_CHECKOUT")):
        pytest.skip("needs PYPSADE_CHECKOUT, a checkout of PyPSA-DE")
    study = GermanCheckout(source, tmp_path, page, shared_data)
    study.paste("scripts/pypsa-de/with_learning.py", "config/config.learning.yaml")
    limits = {
        "limits_capacity_max": {"Generator": {"solar": {"IT": {2030: 20}}}},
        "limits_capacity_min": {"Link": {"H2 Electrolysis": {"IT": {2030: 3, 2040: 5}}}},
    }
    study.prepare({"both": {"solving": {"constraints": limits}}}, "myopic", YEARS[:2])
    log = study.run(study.result("both", 2040), configs=["config/config.learning.yaml"])
    assert "was not called" not in log
    first, second = (n for n, _, _ in check_chain(study, "both", 0.16, YEARS[:2]))
    assert first.learning.results["new_capacity"].tolist() == pytest.approx([20e3, 3e3])
    assert electrolysers(second)["p_nom_opt"].sum() > 4999
