"""Whenever the built model or the cost function changes, all saved work is set aside.

The judge changes one thing at a time. It walks PyPSA's own list of columns, and our own lists of
parameters and options, so that it meets whatever is added to them. The truth is always linopy's
matrices of a model that is built anew.
"""

import json
import logging
import shutil
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from unittest import mock

import numpy as np
import pandas as pd
import pypsa
import pytest
import xarray as xr

from pypsa_learning import LearningError, sweep
from pypsa_learning.fingerprint import fingerprint
from pypsa_learning.parameters.options import Options
from pypsa_learning.parameters.schema import Technology
from pypsa_learning.saved import least_cost
from pypsa_learning.saved.inputs import deciding_options, network_inputs
from pypsa_learning.studies.sweep import job

YEARS, HOURS = [2030, 2040], 24
CURVE = {"learning_rate": 0.2, "initial_experience": 20}
QUICK = {"method": "sequential"}
HAS_OVERNIGHT_COST = "overnight_cost" in pypsa.Network().c.generators.defaults.index


def matrices_of(model):
    matrices = model.matrices
    parts = matrices.A.toarray(), matrices.b, matrices.c, matrices.lb, matrices.ub
    return [np.asarray(part).tolist() for part in (*parts, matrices.sense, matrices.vtypes)]


def pathway(hours=HOURS):
    n, random = pypsa.Network(), np.random.default_rng(0)
    n.set_snapshots(pd.MultiIndex.from_product([YEARS, range(hours)]))
    n.add("Carrier", ["AC", "gas", "solar"], nox=[0.0, 1.0, 0.0])
    n.add("Bus", "a", country="DE", zone="north")
    n.add("Load", "a", bus="a", p_set=random.uniform(8, 12, 2 * hours))
    n.add("Generator", "gas", bus="a", carrier="gas", p_nom=20, marginal_cost=5)
    n.add("Generator", "oil", bus="a", p_nom=20, marginal_cost=20)
    plant = {"bus": "a", "carrier": "solar", "p_nom_extendable": True, "p_nom_max": 50}
    for year in YEARS:
        costs = {"capital_cost": 40, "build_year": year, "lifetime": 40}
        n.add("Generator", f"solar-{year}", p_max_pu=random.random(2 * hours), **plant, **costs)
    limit = {"type": "primary_energy", "carrier_attribute": "nox", "sense": "<="}
    n.add("GlobalConstraint", "air", constant=5 * hours, **limit)
    n.learning.add("solar", **CURVE)
    return n


@dataclass
class Study:
    """A network with the arguments of its solves. Its `extra_functionality` reads these tables."""

    n: pypsa.Network = field(default_factory=pathway)
    supply: np.ndarray = field(default_factory=lambda: np.full(2 * HOURS, 15.0))
    most_oil: np.ndarray = field(default_factory=lambda: np.full(2 * HOURS, 15.0))
    model_arguments: dict = field(default_factory=dict)

    def extra_functionality(self, n, snapshots):
        at, output = self.n.snapshots.get_indexer(snapshots), n.model["Generator-p"]
        gas = output.sel(name="gas")
        supply = xr.DataArray(self.supply[at], gas.labels.coords, "snapshot")
        n.model.add_constraints(gas <= supply, name="supply")
        output.upper.values[:, output.indexes["name"].get_loc("oil")] = self.most_oil[at]

    @property
    def arguments(self):
        return {"extra_functionality": self.extra_functionality} | self.model_arguments

    def built(self):
        n = self.n.copy()
        n.optimize.create_model(multi_investment_periods=True, **self.model_arguments)
        self.extra_functionality(n, n.snapshots)
        return matrices_of(n.model)


class Decided(BaseException):
    """Ends a call as soon as its log has said what becomes of the checkpoint."""


@contextmanager
def stopped_at_the_verdict(verdicts):
    class Listener(logging.Handler):
        def emit(self, record):
            for words, is_used in (("resuming", True), ("from other inputs", False)):
                if words in record.getMessage():
                    verdicts.append(is_used)
                    raise Decided

    logger, listener = logging.getLogger("pypsa_learning"), Listener()
    level = logger.level
    logger.addHandler(listener), logger.setLevel(logging.INFO)
    try:
        with suppress(Decided):
            yield
    finally:
        logger.removeHandler(listener), logger.setLevel(level)


def whole_model(study, folder):
    learning = QUICK | {"checkpoint": folder / "run"}
    study.n.optimize(multi_investment_periods=True, learning=learning, **study.arguments)


def by_period(study, folder):
    study.n.learning.optimize_by_period(learning={"checkpoint": folder / "run"}, **study.arguments)


def swept(study, folder, learning=QUICK):
    arguments = {"workers": 1, "folder": folder, "learning": learning, **study.arguments}
    return sweep(study.n, [{"solar.learning_rate": 0.2}], **arguments)


def near_optimal(study):
    weights = {"Generator": {"p_nom": {"solar-2030": 1}}}
    study.n.optimize.optimize_mga(
        multi_investment_periods=True,
        weights=weights,
        model_kwargs=study.model_arguments,
        extra_functionality=study.extra_functionality,
    )


class SavedWork:
    """Of one kind, for the unchanged study."""

    def __init__(self, kind, folder):
        self.kind, self.folder, study = kind, folder, Study()
        {"by period": by_period, "sweep": swept}.get(kind, whole_model)(study, folder)
        study.n.export_to_netcdf(folder / "solved.nc")

    def is_used(self, change, scratch):
        study = Study()
        if self.kind == "least cost":
            study.n = pypsa.Network(self.folder / "solved.nc")
            study.n.remove("SubNetwork", study.n.c.sub_networks.static.index)
        change(study)
        shutil.copytree(self.folder, scratch, dirs_exist_ok=True)
        if self.kind == "sweep":
            with mock.patch.object(job.Mode, "search", side_effect=RuntimeError("solved again")):
                error = swept(study, scratch)["error"].item()
            assert error in ("", "RuntimeError: solved again")
            return not error
        if self.kind == "least cost":
            try:
                near_optimal(study)
            except LearningError:
                return False
            return True
        with stopped_at_the_verdict(verdicts := []):
            (by_period if self.kind == "by period" else whole_model)(study, scratch)
        return verdicts[0]


@pytest.fixture(scope="module", params=["least cost", "by period", "sweep", "whole model"])
def saved(request, tmp_path_factory):
    return SavedWork(request.param, tmp_path_factory.mktemp("saved"))


def column(component, name, key, value):
    def change(study):
        study.n.c[component].static.loc[name, key] = value

    return change


def hour(table, position):
    def change(study):
        if table == "load":
            study.n.c.loads.dynamic["p_set"].iloc[position] += 1e-3
        else:
            getattr(study, table)[position] += 1

    return change


def parameter(**changes):
    return lambda study: study.n.learning.add("solar", overwrite=True, **CURVE | changes)


IN_CI = {"hour 4 of a constraint"}
CHANGES = {
    "a carrier's own column": column("Carrier", "gas", "nox", 0.5),
    "a new column of a bus": column("Bus", "a", "nom_max_solar", 60.0),
    "a static input": column("Generator", "oil", "marginal_cost", 21),
    "an hour of a series": hour("load", 3),
    "a parameter": parameter(floor=0.1),
    "an hour of a variable's bound": hour("most_oil", HOURS + 3),
    **{f"hour {at} of a constraint": hour("supply", at) for at in (0, 3, 4, 2 * HOURS - 1)},
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "what", [pytest.param(what, marks=[pytest.mark.ci] * (what in IN_CI)) for what in CHANGES]
)
def test_a_change_of_the_model_sets_all_saved_work_aside(saved, what, tmp_path):
    assert not saved.is_used(CHANGES[what], tmp_path)


@pytest.mark.slow
def test_each_of_those_changes_the_model():
    unchanged = Study().built()
    for what, change in CHANGES.items():
        change(study := Study())
        assert study.built() != unchanged, what


@pytest.mark.slow
def test_saved_work_outlasts_what_is_only_for_plots(saved, tmp_path):
    def decorate(study):
        column("Carrier", "gas", "color", "brown")(study)
        column("Bus", "a", "x", 9.0)(study)

    assert saved.is_used(decorate, tmp_path)


# A value for every parameter, with any that it needs. A new parameter must be given one.
GROWTH, WORLD = {"growth_rate": 0.1, "growth_start": 1}, {"rest_of_world": {2030: 5, 2050: 50}}
PARAMETERS = {
    "learning_rate": ({}, {0.1: 0.5, 0.3: 0.5}),
    "members": ({}, {"solar": 2}),
    "assets": ({}, ["solar-2040"]),
    "initial_experience": ({}, 21),
    "share": ({}, 0.5),
    "capital_cost": ({}, 30),
    "overnight_cost": ({"members": "wind", "overnight_cost": 200}, 300),
    "floor": ({}, 0.1),
    "floor_mode": ({"floor": 0.9}, "clip"),
    "rest_of_world": ({}, {2030: 5}),
    "spillover": (WORLD, 0.5),
    "rest_of_world_timing": (WORLD, "average"),
    "lag": ({}, 1),
    "by": ({}, "country"),
    "packages": ({}, [10, 30]),
    "package_price": ({"packages": [10, 30]}, "first_unit"),
    "driver": ({"lag": 1}, "output"),
    "max_experience": ({}, 50),
    "min_experience": ({}, {2040: 30}),
    "vintage_costs": ({}, "keep"),
    "regional_spillover": ({"by": "country"}, 0.5),
    "learns_from": ({}, {"wind": 0.5}),
    "forgetting": ({}, 0.01),
    "stages": ({}, [{"doublings": 1, "learning_rate": 0.3}]),
    "trend": ({}, 0.01),
    "research": ({"research": {2030: 1, 2040: 2}, "research_rate": 0.1}, {2030: 1, 2040: 3}),
    "research_rate": ({"research": {2030: 1, 2040: 2}, "research_rate": 0.1}, 0.2),
    "from_year": ({}, 2040),
    "fom_share": ({}, 0.5),
    "growth_rate": (GROWTH, 0.2),
    "growth_seed": (GROWTH, 1),
    "growth_start": (GROWTH, 2),
    "growth_of": (GROWTH, "capacity"),
    "growth_by": (GROWTH, "zone"),
    "growth_costs": (GROWTH, {0.05: 0.5}),
}


@pytest.fixture(scope="module")
def two_regions():
    """On it, every parameter changes the cost function or the model."""
    n = pathway(hours=2)
    n.add("Bus", "b", country="DK", zone="north")
    n.add("Load", "b", bus="b", p_set=5)
    plant = {"bus": "b", "p_nom_extendable": True, "p_nom_max": 50, "lifetime": 40}
    costs = (
        {"capital_cost": [30, 25], "fom_cost": 3} if HAS_OVERNIGHT_COST else {"capital_cost": 30}
    )
    n.add("Generator", ["pv-2030", "pv-2040"], carrier="solar", build_year=YEARS, **plant, **costs)
    costs = {"overnight_cost": 400, "discount_rate": 0.05} if HAS_OVERNIGHT_COST else costs
    n.add("Generator", "wind", carrier="wind", build_year=2030, **plant, **costs)
    n.learning.add("wind", share=0.1, **CURVE)
    n.optimize.create_model(multi_investment_periods=True)
    return n


def test_every_parameter_and_option_has_a_value_here():
    assert set(PARAMETERS) == set(Technology.model_fields)
    assert {*OPTIONS, *IDLE_OPTIONS, "outlook"} == set(Options.model_fields)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("name", PARAMETERS)
def test_each_parameter_sets_a_checkpoint_aside(two_regions, name, tmp_path):
    """It is known by its model. The other kinds of work take in the parameters themselves."""
    if name in ("overnight_cost", "fom_share", "vintage_costs") and not HAS_OVERNIGHT_COST:
        pytest.skip("needs a newer PyPSA")
    n, (partners, value) = two_regions, PARAMETERS[name]
    learning = QUICK | {"checkpoint": tmp_path / "run"}
    n.learning.add("solar", overwrite=True, **CURVE | partners)
    before = least_cost._digests(n, n.snapshots)["inputs"]
    assert n.optimize.solve_model(learning=learning)[0] == "ok"
    n.learning.add("solar", overwrite=True, **CURVE | partners | {name: value})
    with stopped_at_the_verdict(verdicts := []):
        n.optimize.solve_model(learning=learning)
    assert verdicts == [False]
    assert least_cost._digests(n, n.snapshots)["inputs"] != before


OPTIONS = {
    "method": "binary",
    "gap": 0.1,
    "absolute_gap": 5.0,
    "segments": 3,
    "breakpoints": "times",
    "pool_vintages": False,
    "warm_start": False,
    "exact_steps": True,
}
IDLE_OPTIONS = {
    "time_limit": 1e6,
    "exact_prices": False,
    "write_costs": True,
    "start": "plan.nc",
    "checkpoint": "run",
}


@pytest.mark.slow
@pytest.mark.ci
def test_each_option_counts_unless_it_leaves_the_model_as_it_is():
    for name, value in OPTIONS.items():
        assert deciding_options(Options(**{name: value})) == {name: value}
    n, models = pathway(hours=2), []
    for learning in ({}, IDLE_OPTIONS):
        n.optimize.create_model(multi_investment_periods=True, learning=learning)
        models.append(matrices_of(n.model))
    assert models[0] == models[1]


@pytest.mark.slow
@pytest.mark.parametrize("run", ["whole model", "by period", "sweep"])
def test_the_file_of_an_outlook_counts_by_its_content(run, tmp_path):
    path, n, folder = tmp_path / "outlook.nc", pathway(hours=2), tmp_path / "cases"
    file = tmp_path / "learning.yaml"
    file.write_text(
        json.dumps({"technologies": {"solar": CURVE}, "options": {"outlook": str(path)}})
    )
    n.learning.read(file)

    def is_used(later_cost):
        outlook = pathway(hours=2)
        outlook.set_snapshots(pd.MultiIndex.from_product([[*YEARS, 2050], range(2)]))
        outlook.c.loads.dynamic["p_set"].loc[2050] = 30.0
        plant = {"carrier": "solar", "build_year": 2050, "p_nom_extendable": True}
        outlook.add("Generator", "late", bus="a", capital_cost=later_cost, **plant)
        outlook.optimize(multi_investment_periods=True, learning=QUICK)
        outlook.export_to_netcdf(path)
        if run == "sweep":
            files = len(list(folder.glob("*")))
            sweep(n, [{"solar.floor": 0.0}], folder=folder, workers=1, learning=QUICK)
            return len(list(folder.glob("*"))) == files
        solve = n.learning.optimize_by_period if run == "by period" else n.optimize
        with stopped_at_the_verdict(verdicts := []):
            saving = QUICK | {"checkpoint": tmp_path / "run"}
            solve(multi_investment_periods=True, learning=saving)
        return any(verdicts)

    assert [is_used(cost) for cost in (5, 5, 6)] == [False, True, False]


@pytest.mark.slow
def test_so_does_an_outlook_that_only_extra_functionality_names(tmp_path):
    path, file = tmp_path / "outlook.nc", tmp_path / "learning.yaml"
    options = {"outlook": str(path)}
    file.write_text(json.dumps({"technologies": {"solar": CURVE}, "options": options}))
    n, cases = pathway(hours=2), []
    arguments = {"snapshots": n.snapshots[:2], "folder": tmp_path / "cases", "workers": 1}
    for later_build in (5, None, 9):
        if later_build:
            outlook = pathway(hours=2)
            outlook.c.generators.static.loc["solar-2040", "p_nom_min"] = later_build
            outlook.optimize(multi_investment_periods=True, learning=QUICK)
            outlook.export_to_netcdf(path)
        reading = {"extra_functionality": lambda n, _: n.learning.read(file)}
        assert sweep(n, [{"solar.learning_rate": 0.2}], **reading, **arguments)["error"] == ""
        cases.append(len(list(arguments["folder"].iterdir())))
    assert cases == [1, 1, 2]


@pytest.mark.slow
def test_a_run_by_period_has_the_duals_that_are_asked_for_whatever_was_saved(tmp_path):
    for wanted in (False, True):
        n, saving = pathway(hours=2), {"checkpoint": tmp_path / "run"}
        n.learning.optimize_by_period(learning=saving, assign_all_duals=wanted)
        assert n.c.generators.dynamic["mu_upper"].empty != wanted


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("kind", ["dynamic", "static"])
@pytest.mark.parametrize(
    "values",
    [("day", "night"), ([1, 2], [1, 3]), ({"a": 1}, {"a": 2}), pd.date_range("2030", None, 2)],
)
def test_an_own_column_may_hold_anything(kind, values):
    n, digests = pathway(hours=1), []
    for value in (values[0], values[0], values[1]):
        own = pd.Series([value], ["a"])
        tables = getattr(n.c.loads, kind)
        tables["own"] = own if kind == "static" else pd.DataFrame([own, own], n.snapshots)
        inputs = fingerprint(network_inputs(n, n.snapshots))
        digests.append({inputs, least_cost._digests(n, n.snapshots)["own_inputs"]})
    assert digests[0] == digests[1]
    assert not digests[0] & digests[2]


def with_every_component():
    """With outputs, as ramps and commitment go on from those of earlier snapshots."""
    n = pathway(hours=3)
    n.add("Bus", ["b", "c"], v_nom=380)
    n.add("Line", "ab", bus0="a", bus1="b", x=0.1, r=0.01, s_nom=5)
    n.add("Line", "bc", bus0="b", bus1="c", type="Al/St 240/40 4-bundle 380.0", length=9, s_nom=5)
    n.add("Transformer", "ac", bus0="a", bus1="c", x=0.1, s_nom=5)
    n.add("Transformer", "typed", bus0="a", bus1="c", type="160 MVA 380/110 kV")
    n.add("ShuntImpedance", "b", bus="b")
    ramps = {"p_nom": 5, "committable": True, "min_up_time": 2, "ramp_limit_up": 0.5}
    n.add("Generator", "coal", bus="b", marginal_cost=1, p_min_pu=0.2, **ramps)
    n.add("Link", "ab", bus0="a", bus1="b", **ramps)
    n.add("StorageUnit", "b", bus="b", p_nom=2, p_nom_extendable=True, capital_cost=1)
    n.add("Store", "c", bus="c", e_nom=2, e_nom_extendable=True, capital_cost=1)
    if "Process" in n.all_components:
        n.add("Process", "bc", bus0="b", bus1="c", **ramps)
    for c in n.components:
        for key in {"p", "p0", "status"}.intersection(c.dynamic):
            c.dynamic[key] = pd.DataFrame(1.0, n.snapshots, c.static.index)
    return n


def other_than(values):
    if values.dtype == bool:
        return ~values
    if values.dtype.kind in "if":
        return values.where(np.isfinite(values), 0) + 1
    return values.fillna("").astype(str) + "!"


def single_changes(c):
    """Each column, a new one, and the second and the last snapshot of whatever can vary in time."""
    for key in [*c.static.columns.drop(["obj", "geometry"], errors="ignore"), "own"]:
        yield key, None
    for key in [*c.dynamic, "own"]:
        yield from ((key, row) for row in (1, -1))


def make_change(c, key, row):
    """Of a static column, or of one row of a series."""
    if row is None:
        c.static[key] = other_than(c.static[key]) if key in c.static else 1.0
        return
    table = c.dynamic.get(key, pd.DataFrame(index=c.snapshots))
    table = table.reindex(columns=c.static.index).astype(float)
    table = table.fillna(c.static[key]) if key in c.static else table.copy()
    table.iloc[row] = other_than(table.iloc[row])
    c.dynamic[key] = table


def ignored_changes(n, c, snapshots):
    """Those that a digest does not notice. All saved work takes a network in through these."""

    class WithoutOtherComponents:
        """Their share of a digest takes most of the time, and can only add to a change."""

        components = (c,)

        def __getattr__(self, name):
            return getattr(n, name)

    def digests():
        inputs = network_inputs(WithoutOtherComponents(), snapshots)
        with mock.patch.object(least_cost, "network_inputs", return_value=inputs):
            for_least_cost = least_cost._digests(n, snapshots)
        return fingerprint(inputs), for_least_cost["inputs"] + for_least_cost["own_inputs"]

    before, static = digests(), c.static
    for key, row in list(single_changes(c)):
        c.static = static.copy()
        with mock.patch.dict(c.dynamic):
            make_change(c, key, row)
            if any(now == then for now, then in zip(digests(), before, strict=True)):
                yield c.name, key, row
    c.static = static
    assert digests() == before


@pytest.mark.slow
def test_a_column_counts_unless_it_leaves_the_model_as_it_is():
    """PyPSA takes long over this model, so all that is ignored is tried in one build."""
    n = with_every_component()
    snapshots, ignored = n.snapshots[2:], []
    for name in sorted(n.all_components - {"Shape", "SubNetwork", "Network"}):
        assert not n.c[name].static.empty
        ignored += ignored_changes(n, n.c[name], snapshots)
    assert ("Bus", "x", None) in ignored
    assert "own" not in [key for _, key, _ in ignored]

    def built(changes):
        other = n.copy()
        for name, *what in changes:
            make_change(other.c[name], *what)
        other.optimize.create_model(snapshots, multi_investment_periods=True)
        return matrices_of(other.model)

    def overlooked(changes):
        if built(changes) == unchanged:
            return []
        half = len(changes) // 2
        return (half and (overlooked(changes[:half]) or overlooked(changes[half:]))) or changes

    unchanged = built([])
    assert not overlooked(ignored)
