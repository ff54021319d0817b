"""The hook, called in PyPSA-Eur's steps on small networks."""

import copy
import pickle
import runpy
import shutil
import subprocess
import sys
from collections import OrderedDict
from pathlib import Path
from types import SimpleNamespace

import pypsa
import pytest
import yaml
from scipy.integrate import quad

from pypsa_learning import LearningError
from pypsa_learning.pypsa_eur import learning

SOLAR = {"learning_rate": 0.2, "initial_experience": 100}
CONFIG = {
    "foresight": "myopic",
    "scenario": {"planning_horizons": [2030, 2040, 2050]},
    "learning": {"technologies": {"solar": SOLAR}},
}
QUIET = {"log_to_console": False}


def cost(start, end):
    """Of solar from one experience to another, at a first cost of 100."""
    return quad(lambda experience: 100 * (experience / 100) ** -0.3219280948873623, start, end)[0]


def network(year, demand=300, solar_cost=100):
    n = pypsa.Network()
    n.add("Bus", ["field", "town"], carrier="AC")
    n.add("Load", "demand", bus="town", p_set=demand)
    line = {"x": 0.1, "s_nom": 50, "s_nom_min": 50, "s_nom_extendable": True, "capital_cost": 7}
    n.add("Line", "line", bus0="field", bus1="town", carrier="AC", **line)
    new = {"p_nom_extendable": True, "build_year": year, "lifetime": 25, "carrier": "solar"}
    n.add("Generator", f"field solar-{year}", bus="field", capital_cost=solar_cost, **new)
    return n


def job(year, folder=Path("absent"), **changes):
    """The folder's name holds years too, which must not be taken for the horizon."""
    wildcards = {"run": "a", "clusters": "5", "opts": "", "sector_opts": ""}
    return SimpleNamespace(
        config=copy.deepcopy(CONFIG) | changes,
        wildcards=wildcards | {"planning_horizons": str(year)},
        output=SimpleNamespace(network=str(folder / f"base_2040_{year}.nc")),
    )


def solve(n, snakemake, hook=learning):
    n.optimize.create_model()
    hook(n, n.snapshots, snakemake)
    assert n.optimize.solve_model(**QUIET) == ("ok", "optimal")
    n.meta = dict(snakemake.config, wildcards=snakemake.wildcards)
    return n


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """A folder with the result of 2030."""
    folder = tmp_path_factory.mktemp("to_2040_")
    solve(network(2030), job(2030, folder)).export_to_netcdf(folder / "base_2040_2030.nc")
    return folder


def second_horizon(first):
    n = network(2040, demand=700, solar_cost=60)
    old = first.c.generators.static.assign(p_nom=lambda g: g["p_nom_opt"], p_nom_extendable=False)
    n.add("Generator", old.index, **old)
    return n


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.core
def test_a_later_horizon_continues_and_holds_what_each_vintage_paid(results):
    first = pypsa.Network(results / "base_2040_2030.nc")
    n = solve(second_horizon(first), job(2040, results))
    assert n.learning.results["experience"].tolist() == pytest.approx([800])
    paid = n.c.generators.static.eval("capital_cost * p_nom_opt").sort_index()
    assert paid.tolist() == pytest.approx([cost(100, 400), cost(400, 800)])
    assert n.objective + n.objective_constant == pytest.approx(cost(400, 800) + 7 * 700)
    # After an interrupted iteration, no other starts.
    n.meta["pypsa_learning"]["solution"]["report"]["interrupted"] = True
    with pytest.raises(KeyboardInterrupt):
        learning(n, n.snapshots, job(2040, results))


@pytest.mark.slow
def test_a_later_horizon_pays_for_growing_faster_than_the_one_before(tmp_path):
    haste = {"growth_of": "capacity", "growth_costs": {0.05: 0.5}}
    config = {"learning": {"technologies": {"solar": SOLAR | haste}}}
    first = solve(network(2030), job(2030, tmp_path, **config))
    first.export_to_netcdf(tmp_path / "base_2040_2030.nc")
    n = solve(second_horizon(first), job(2040, tmp_path, **config))
    mark_up = 0.5 * 60 * (700 - 300 * 1.05**10)
    assert n.objective + n.objective_constant == pytest.approx(cost(400, 800) + mark_up + 7 * 700)


def chain_with_diesel(folder, parameters, diesel_cost):
    """The solar that 2030 and 2040 build, where diesel can serve the rest."""
    config, n = with_technologies(solar=SOLAR | parameters), network(2030)
    n.add("Generator", "diesel", bus="field", p_nom=1e3, marginal_cost=diesel_cost)
    first = solve(n, job(2030, folder, **config))
    first.export_to_netcdf(folder / "base_2040_2030.nc")
    second = solve(second_horizon(first), job(2040, folder, **config))
    return [m.learning.results["new_capacity"].item() for m in (first, second)]


@pytest.mark.slow
@pytest.mark.ci
def test_a_later_horizon_grows_from_what_the_one_before_built(tmp_path):
    limit = {"growth_of": "capacity", "growth_rate": 0.05}
    assert chain_with_diesel(tmp_path, limit, 1e3) == pytest.approx([300, 300 * (1.05**10 - 1)])


@pytest.mark.slow
def test_each_horizon_meets_its_target_of_experience(tmp_path):
    targets = {"min_experience": {2030: 150, 2035: 270}}
    assert chain_with_diesel(tmp_path, targets, 1) == pytest.approx([50, 120])


ITERATIVE = """
import pickle, sys
from pathlib import Path
import pypsa

n, snakemake = pypsa.Network("2030.nc"), pickle.loads(Path("job").read_bytes())
assert "pypsa_learning" not in sys.modules


def custom(n, snapshots):
    from learning import learning

    learning(n, snapshots, snakemake)


n.optimize.optimize_transmission_expansion_iteratively(extra_functionality=custom, max_iterations=1)
n.meta = snakemake.config
n.export_to_netcdf(snakemake.output.network)
"""


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.core
def test_iterative_expansion_that_imports_us_in_its_first_solve(tmp_path, page):
    snakemake = job(2030, tmp_path, solving={"options": {"skip_iterations": False}})
    (tmp_path / "job").write_bytes(pickle.dumps(snakemake))
    (tmp_path / "learning.py").write_text(page["data/learning.py"])
    network(2030).export_to_netcdf(tmp_path / "2030.nc")
    command = [sys.executable, "-c", ITERATIVE]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    n = pypsa.Network(snakemake.output.network)
    assert n.objective == pytest.approx(cost(100, 400) + 7 * 250)
    assert n.learning.report.objective == pytest.approx(n.objective)
    assert n.objective * 0.99 <= n.learning.report.lower_bound <= n.objective * (1 + 1e-9)
    assert n.c.generators.static["capital_cost"].item() == pytest.approx(cost(100, 400) / 300)
    later = second_horizon(n)
    later.learning.continue_from(n, year=2040)


@pytest.mark.slow
@pytest.mark.ci
def test_the_manuals_configuration_and_function_of_ones_own(page, tmp_path):
    config = yaml.safe_load(page["config/config.yaml"])
    assert config["solving"]["options"]["custom_extra_functionality"][3:] in page
    scenarios = yaml.safe_load(page["config/scenarios.yaml"])
    technologies = config["learning"]["technologies"]
    for name, changed in scenarios["fast"]["learning"]["technologies"].items():
        technologies[name] |= changed
    (file := tmp_path / "study.py").write_text(page["data/study.py"])
    n = network(2050)
    new = {"p_nom_extendable": True, "capital_cost": 500}
    n.add("Generator", ["a", "b"], bus="town", carrier=["solar-hsat", "solar rooftop"], **new)
    n.add("Link", "H2", bus0="town", bus1="field", carrier="H2 Electrolysis", **new)
    solve(n, job(2050, foresight="overnight", **config), runpy.run_path(file)["study"])
    assert n.learning.results["new_capacity"].tolist() == pytest.approx([300, 1000])
    assert n.learning.technologies.at["H2 Electrolysis", "learning_rate"] == 0.25
    assert n.learning.year == 2050


@pytest.mark.slow
def test_a_file_and_a_section_read_alike_with_options_and_wildcards(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("world.csv").write_text("year,solar (GW)\n2020,1\n2050,4\n")
    solar = OrderedDict(learning_rate="20%", initial_experience="1e2", rest_of_world="world.csv")
    options = {"checkpoint": "{run}_{planning_horizons}.ckpt", "write_costs": False}
    section = {"technologies": {"Solar": solar}, "options": options}
    n = solve(network(2030), job(2030, learning=section))
    assert Path("a_2030.ckpt").exists()
    assert n.c.generators.static["capital_cost"].item() == 100
    Path("learning.yaml").write_text(
        "technologies:\n  solar:\n    learning_rate: 0.2\n    initial_experience: 100\n"
        "    rest_of_world: {2020: 1000, 2050: 4000}"
    )
    # Electricity alone has no horizon, even in a myopic study.
    electricity = job(0, learning="learning.yaml", costs={"year": 2030})
    electricity.wildcards = {"clusters": "5", "opts": ""}
    from_file = solve(network(2030), electricity)
    assert from_file.objective == pytest.approx(n.objective)
    assert from_file.learning.technologies.equals(n.learning.technologies)


def with_technologies(**technologies):
    return {"learning": {"technologies": technologies}}


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize(
    ("year", "changes", "words"),
    [
        *((2030, {"learning": empty}, "no technologies under") for empty in (None, False, {}, "")),
        (2030, with_technologies(), "no technologies under"),
        (2030, {"learning": {"solar": SOLAR}}, "needs `technologies:`"),
        (2030, {"learning": "absent.yaml"}, "absent.yaml"),
        (2030, with_technologies(solar={"learning_rat": 0.2}), "Did you mean 'learning_rate'"),
        (2030, with_technologies(sloar=SOLAR), "Did you mean 'solar'"),
        (2030, with_technologies(solar=SOLAR | {"initial_experience": {False: 5}}), "Norway"),
        (2030, {"learning": CONFIG["learning"] | {"options": {"gaps": 1}}}, "Did you mean 'gap'"),
        (2030, {"learning": CONFIG["learning"] | {"options": {"start": "{x}"}}}, "no wildcard"),
        (2030, {"solving": {"options": {"rolling_horizon": True}}}, "rolling_horizon: false"),
        (2030, {}, "has no model"),
        (2030, {"solving": {"learning": "other.yaml"}}, "both at the top and under `solving:`"),
        (2030, {"learning": CONFIG["learning"] | {"horizon": 2040}}, "this job solves 2030"),
        (2030, {"learning": CONFIG["learning"] | {"horizon": {"year": None}}}, "in quotes"),
        (2030, {"learning": CONFIG["learning"] | {"file": "l.yaml"}}, "Move those into the file"),
        (2035, {}, "not among the horizons"),
        (2050, {}, "base_2040_2040.nc is missing.*--forcerun"),
        (2040, with_technologies(solar=SOLAR | {"floor": 0.1}), "changed for 'solar'.*--forcerun"),
    ],
)
def test_it_stops_with_the_remedy(results, unsolved, year, changes, words):
    with pytest.raises(LearningError, match=words):
        learning(unsolved, unsolved.snapshots, job(year, results, **changes))
    assert unsolved.meta == {}


@pytest.fixture(scope="module")
def unsolved():
    return network(2040)


def test_it_stops_where_the_chain_is_broken(unsolved, tmp_path):
    unsolved.export_to_netcdf(tmp_path / "base_2040_2030.nc")
    snakemake = job(2040, tmp_path)
    with pytest.raises(LearningError, match="solved without learning"):
        learning(unsolved, unsolved.snapshots, snakemake)
    snakemake.output.network = "2040/solved.nc"
    with pytest.raises(LearningError, match="does not end in 2040"):
        learning(unsolved, unsolved.snapshots, snakemake)
    snakemake.config["foresight"] = "stepwise"
    with pytest.raises(LearningError, match="'stepwise', which we do not know"):
        learning(unsolved, unsolved.snapshots, snakemake)


@pytest.mark.parametrize("foresight", ["overnight", "myopic"])
@pytest.mark.parametrize("wildcards", [{}, {"year": "2040"}, {"clusters": "5", "period": "2040"}])
def test_an_unknown_layout_gets_no_other_year(unsolved, foresight, wildcards):
    snakemake = job(2040, foresight=foresight, costs={"year": 2030})
    snakemake.wildcards = wildcards
    with pytest.raises(LearningError, match=r"year is unknown.*horizon: 2040"):
        learning(unsolved, unsolved.snapshots, snakemake)


def current_layout(folder, page):
    config = CONFIG | {"planning_horizons": [2030, 2040], "scenario": None}
    return config, "horizon", folder / "solved_2030.nc", folder / "solved_2040.nc"


def section_under_solving(folder, page):
    config, *others = current_layout(folder, page)
    return config | {"learning": None, "solving": {"learning": config["learning"]}}, *others


def fork(folder, page):
    (folder / "l.yaml").write_text(yaml.safe_dump(CONFIG["learning"]))
    config = yaml.safe_load(page["config/config.fork.yaml"])
    config["learning"]["file"] = "l.yaml"
    return config, "year", folder / "results/a/2030/solved.nc", folder / "any.nc"


@pytest.mark.ci_cases(2)
@pytest.mark.parametrize("layout", [current_layout, section_under_solving, fork])
def test_each_layout_finds_its_year_and_the_result_before(
    layout, results, tmp_path, monkeypatch, page
):
    monkeypatch.chdir(tmp_path)
    config, wildcard, previous, result = layout(tmp_path, page)
    previous.parent.mkdir(parents=True, exist_ok=True)
    shutil.copy(results / "base_2040_2030.nc", previous)
    snakemake = SimpleNamespace(
        config=config | {"costs": {"year": 2020}},
        wildcards={"run": "a", wildcard: "2040"},
        output=SimpleNamespace(network=str(result)),
    )
    n = second_horizon(pypsa.Network(previous))
    n.optimize.create_model()
    learning(n, n.snapshots, snakemake)
    assert n.learning.year == 2040
    assert n.learning.ledger()["experience"].sum() == pytest.approx(400)


@pytest.mark.slow
@pytest.mark.ci
def test_the_rule_for_operations_dispatches_the_plan(results):
    n = pypsa.Network(results / "base_2040_2030.nc")
    n.optimize.fix_optimal_capacities()
    n.c.generators.static["marginal_cost"] = 1.0
    solve(n, job(2030, solving={"options": {"rolling_horizon": True}}))
    assert n.c.generators.static["capital_cost"].item() == pytest.approx(cost(100, 400) / 300)
    assert n.learning.results["experience"].item() == pytest.approx(400)


def test_pypsa_de_without_its_own_hook_gets_a_warning(caplog):
    n = network(2030)
    n.optimize.create_model()
    learning(n, n.snapshots, job(2030, **{"pypsa-de": {}}))
    assert "additional_functionality was not called" in caplog.text


def test_it_stops_where_members_could_not_learn():
    n = network(2030)
    new = {"p_nom_extendable": True, "capital_cost": 5}
    n.add("Link", "pipe", bus0="town", bus1="field", carrier="pipeline", **new)
    # Their script has taken `enable: true` out by then.
    rounding = {"link_unit_size": {"pipeline": 10}}
    solving = {"options": {"skip_iterations": False, "post_discretization": rounding}}
    with pytest.raises(LearningError, match="iterative transmission expansion"):
        learning(n, n.snapshots, job(2030, solving=solving, **with_technologies(pipeline=SOLAR)))
    n.c.generators.static["p_nom_extendable"] = False
    with pytest.raises(LearningError, match="extendable"):
        learning(n, n.snapshots, job(2030))
    assert n.meta == {}
