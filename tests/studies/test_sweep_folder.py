"""Saved cases are never wrongly used, and never lost."""

import json
import shutil

import numpy as np
import pandas as pd
import pypsa
import pytest
import saved_work
import xarray as xr
from networks import one_year, residual_load, solar_cost
from saved_work import STORED, run_sweep

from pypsa_learning import LearningError, open_sweep, plot_sweep, sweep
from pypsa_learning.studies.sweep import job

CASE = {"solar.learning_rate": 0.2}
with_their_columns = pytest.mark.skipif(
    not pypsa.__version__.startswith("1.4."), reason="an old name holds PyPSA's own columns"
)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def copied(release, name, folder):
    """The sample's files, and their objectives."""
    shutil.copytree(STORED / f"sweeps_{release}" / name, folder, dirs_exist_ok=True)
    files = contents(folder)
    return files, sorted(json.loads(data)["report"]["objective"] for data in files.values())


@pytest.fixture
def solves(monkeypatch):
    """The cases that get as far as a solve, which is skipped: each returns a saved record."""
    record = json.loads(next((STORED / "sweeps_0.2" / "share").iterdir()).read_bytes())
    del record["versions"]

    class Cases(list):
        report = record["report"]

    def instead(self, case, *args, **kwargs):
        cases.append(case)
        return dict(record)

    cases = Cases()
    monkeypatch.setattr(job.CaseJob, "__call__", instead)
    return cases


def saved_study():
    n = pypsa.Network()
    n.set_snapshots(pd.MultiIndex.from_product([[2020, 2030], range(2)]))
    n.add("Carrier", ["AC", "solar", "gas"])
    n.add("Bus", "a", country="DE")
    n.add("Load", "a", bus="a", p_set=[8, 10, 12, 16])
    n.add("Generator", "gas", bus="a", carrier="gas", p_nom=30, marginal_cost=10)
    plant = {"bus": "a", "carrier": "solar", "capital_cost": 6, "p_nom_extendable": True}
    for year in n.periods:
        n.add("Generator", f"solar-{year}", build_year=year, p_max_pu=[1, 0.5, 1, 0.5], **plant)
    world = {2020: 2, 2030: 6}
    n.learning.add(
        "solar", learning_rate=0.2, initial_experience=2, rest_of_world=world, by="country"
    )
    return n


@with_their_columns
def test_a_network_that_was_built_by_hand_finds_its_cases_of_0_1(tmp_path):
    copied("0.1", "by_hand", tmp_path)
    n = saved_study()
    cases = [
        {"solar.learning_rate": 0.1},
        {"solar.floor": 0.2, "solar.rest_of_world": {2020: 0, 2030: 9}},
    ]
    arguments = {"learning": {"gap": 0.001}, "solver_options": {"threads": 1}}
    dataset = sweep(n, cases, folder=tmp_path, snapshots=n.snapshots, **arguments)
    assert dataset["seconds"].to_numpy().tolist() == [2.0939963000000716, 2.4237426780000533]
    assert dataset["objective"].to_numpy().tolist() == [254.10291683905155, 200.57688605711587]
    assert dataset["cost_factor"].notnull().all()


@pytest.mark.ci_cases(2)
@with_their_columns
@pytest.mark.parametrize("release", ["0.1", "0.2", "0.3", "0.4"])
def test_the_same_script_finds_its_cases_and_the_folder_opens(release, tmp_path, solves, caplog):
    files, objectives = copied(release, "pathway", tmp_path)
    before = open_sweep(tmp_path)
    assert sorted(before["objective"]) == objectives
    assert before["new_capacity"].sizes == {"case": 2, "technology": 1, "region": 1, "period": 3}
    if release < "0.3":
        assert "without their parameters" in caplog.text
        with pytest.raises(LearningError, match="Repeat the sweep"):
            plot_sweep(before)
    dataset = run_sweep("pathway", tmp_path)
    assert dataset["objective"].to_numpy().tolist() == objectives[::-1]
    xr.testing.assert_equal(open_sweep(tmp_path), dataset)
    assert (dataset["target_price"] == 0).all()
    np.testing.assert_allclose(
        dataset["absolute_gap"], dataset["objective"] - dataset["lower_bound"]
    )
    # Once found, they are known by what decides them, and no longer by the very same call.
    again = sweep(saved_work.pathway(), {"solar.progress_ratio": [0.9, 0.8]}, folder=tmp_path)
    assert again["seconds"].to_numpy().tolist() == dataset["seconds"].to_numpy().tolist()
    assert not solves
    assert contents(tmp_path).items() >= files.items()


@pytest.mark.ci_cases(1)
@with_their_columns
@pytest.mark.parametrize("release", ["0.1", "0.2"])
def test_a_case_of_a_corrected_kind_is_solved_again_and_kept(release, tmp_path, solves, caplog):
    files, _ = copied(release, "share", tmp_path)
    run_sweep("share", tmp_path), run_sweep("share", tmp_path)
    assert len(solves) == open_sweep(tmp_path).sizes["case"] == 1
    assert caplog.text.count("last_unit_cost and marginal_cost") == 1
    assert contents(tmp_path).items() >= files.items()


@pytest.mark.slow
@with_their_columns
def test_cases_with_extra_functionality_stand_since_0_2(tmp_path, caplog):
    _, objectives = copied("0.2", "capped", tmp_path / "0.2")
    found = run_sweep("capped", tmp_path / "0.2")
    assert found["objective"].item() == objectives[0]
    assert [path.suffix for path in (tmp_path / "0.2").iterdir()].count(".json") == 1


@pytest.mark.slow
@with_their_columns
def test_the_log_names_the_correction_for_which_a_case_is_missed(tmp_path, solves, caplog):
    copied("0.1", "capped", tmp_path)
    run_sweep("capped", tmp_path)
    assert len(solves) == 1
    assert "reused after extra_functionality had changed (in 0.2)" in caplog.text


@pytest.mark.slow
def test_a_sweep_goes_on_from_a_fixed_period(tmp_path, caplog):
    files, [forgetful] = copied("0.2", "fixed", tmp_path)
    found = run_sweep("fixed", tmp_path)
    # Ten units, from an experience of 2 + 30.
    right = solar_cost(40, 10) - solar_cost(30, 10)
    assert found["objective"].item() == pytest.approx(right)
    assert found["lower_bound"].item() <= right < 0.7 * forgetful
    assert "after a fixed period" in caplog.text
    assert contents(tmp_path).items() >= files.items()


@pytest.mark.slow
@pytest.mark.core
def test_a_case_is_resumed_only_while_extra_functionality_makes_the_same_model(tmp_path, caplog):
    limit = tmp_path / "limit.txt"

    def cap(n, snapshots):
        built = n.model["Generator-p_nom"].sum()
        n.model.add_constraints(built <= float(limit.read_text()), name="cap")

    def run(most):
        limit.write_text(str(most))
        return sweep(one_year(), [CASE], folder=tmp_path / "cases", extra_functionality=cap)

    first, second, third = run(10), run(8), run(10)
    assert caplog.text.count("extra_functionality no longer makes the model") == 1
    for found, built in ((first, 10), (second, 8)):
        expected = solar_cost(built) + 10 * residual_load(built).sum()
        assert found["objective"].item() == pytest.approx(expected)
    assert third.identical(first)
    both = open_sweep(tmp_path / "cases")
    assert len(set(both["study"].to_numpy())) == both.sizes["case"] == 2


def edited(component, **columns):
    n = one_year()
    for key, value in columns.items():
        n.c[component].static[key] = value
    return n


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.core
def test_what_decides_a_case_decides_its_name_and_nothing_else_does(tmp_path, solves, caplog):
    folder, base = tmp_path / "cases", one_year()

    def is_solved(n=base, case=CASE, **arguments):
        solves.clear()
        sweep(n, [case], folder=folder, workers=1, **arguments)
        return bool(solves)

    solved = one_year()
    solved.optimize(learning={"write_costs": True})
    solved.export_to_netcdf(tmp_path / "n.nc")
    assert is_solved()
    for n in (
        solved,
        pypsa.Network(tmp_path / "n.nc"),
        edited("Generator", pathway_site="solar", note=""),
        edited("Carrier", color="red"),
    ):
        assert not is_solved(n)
    assert not is_solved(case={"solar.floor": 0, "solar.lag": 0})
    assert not is_solved(
        snapshots=base.snapshots,
        transmission_losses=0,
        log_to_console=True,
        solver_options={"threads": 2, "output_flag": True, "time_limit": 1e6},
        learning={"method": "auto", "write_costs": True, "start": solved},
    )

    assert is_solved(edited("Generator", marginal_cost=[10.000001, 0]))
    assert is_solved(edited("Generator", pathway_site="solar", pathway_site_max=9.0))
    assert is_solved(edited("Generator", pathway_note="unknown"))
    assert is_solved(edited("Bus", nom_max_solar=9.0))
    assert is_solved(case={"solar.trend": 0.01})
    assert is_solved(snapshots=base.snapshots[:2])
    assert is_solved(learning={"gap": 0.1})
    assert is_solved(solver_name="scip")
    assert is_solved(solver_options={"mip_rel_gap": 0.5})
    assert not is_solved(mip_rel_gap=0.5)
    with pypsa.option_context("params.optimize.model_kwargs", {"force_dim_names": True}):
        assert is_solved()
    environment = object()
    assert is_solved(env=environment)
    assert is_solved(env=environment)
    assert "cannot be known" in caplog.text


@pytest.mark.slow
def test_an_outlook_counts_by_its_content(tmp_path, solves):
    n, outlook, path = saved_study(), saved_study(), tmp_path / "outlook.nc"

    def solved_so_far(given):
        sweep(n, [CASE], folder=tmp_path / "cases", workers=1, learning={"outlook": given})
        return len(solves)

    outlook.optimize(multi_investment_periods=True)
    outlook.export_to_netcdf(path)
    assert [solved_so_far(given) for given in (None, path, outlook)] == [1, 2, 2]
    outlook.c.loads.dynamic["p_set"] *= 2
    outlook.optimize(multi_investment_periods=True)
    outlook.export_to_netcdf(path)
    assert solved_so_far(path) == 3
    with pytest.raises(LearningError, match="steers away"):
        sweep(n, [CASE], regret=True, learning={"outlook": outlook})


@pytest.mark.slow
@pytest.mark.ci
def test_a_case_that_fell_short_is_tried_with_more_time_or_a_new_start(tmp_path, solves):
    n, start = one_year(), edited("Generator", p_nom_opt=5.0)
    solves.report |= {"condition": "time_limit", "gap": 0.3}
    tries = [(5, None), (5, None), (3, None), (8, None), (8, start), (8, start), (8, None)]
    counts = []
    for seconds, plan in tries:
        learning = {"time_limit": seconds, "start": plan}
        sweep(n, [CASE], folder=tmp_path, workers=1, learning=learning)
        counts.append(len(solves))
    assert counts == [1, 1, 1, 2, 3, 3, 3]
    assert len(contents(tmp_path)) == 3


def test_a_case_that_stopped_at_a_named_gap_goes_on_without_one(tmp_path, solves):
    n, counts = one_year(), []
    for learning in ({"gap": 0.01}, {"gap": 0.01}, {}, {"gap": 0.01}):
        sweep(n, [CASE], folder=tmp_path, workers=1, learning=learning)
        counts.append(len(solves))
    assert counts == [1, 1, 2, 2]


@pytest.mark.slow
@pytest.mark.ci
def test_extra_functionality_that_adds_a_technology_again_leaves_the_cases_their_values(tmp_path):
    start, rates = {"initial_experience": 2}, [0.2, 0.05]

    def add_again(n, snapshots):
        n.learning.add("solar", learning_rate=0.01, overwrite=True, **start)

    def run():
        arguments = {"folder": tmp_path, "regret": True, "extra_functionality": add_again}
        return sweep(one_year(), {"solar.learning_rate": rates}, workers=1, **arguments)

    def cost(built, rate, first):
        a = np.log2(1 - rate) + 1
        return 12 * first / a * ((1 + built / first) ** a - 1) + 10 * residual_load(built).sum()

    for first in (2, 3):
        start["initial_experience"] = first
        found = run()
        fast, slow = np.array([[cost(x, rate, first) for x in (10, 24, 80)] for rate in rates])
        np.testing.assert_allclose(found["objective"], [fast.min(), slow.min()])
        assert found["regret"][0, 1] == pytest.approx(slow[fast.argmin()] - slow.min())
    assert "The case's value takes its place" in found["warnings"][0].item()


def test_a_file_that_cannot_be_used_is_never_written_over(tmp_path, solves, caplog):
    n = one_year()
    sweep(n, [CASE], folder=tmp_path, workers=1)
    [path] = tmp_path.iterdir()
    record = json.loads(path.read_bytes())
    path.write_text(json.dumps(record | {"versions": {"pypsa": "0.1"}}), encoding="utf-8-sig")
    (tmp_path / "notes.json").write_text("{}")
    sweep(n, [CASE], folder=tmp_path, workers=1)
    assert len(solves) == 1
    path.write_text("[]")
    dataset = sweep(n, [CASE], folder=tmp_path, workers=1)
    assert (len(solves), path.read_text()) == (2, "[]")
    assert "is damaged" in caplog.text
    np.testing.assert_array_equal(open_sweep(tmp_path)["objective"], dataset["objective"])
    path.write_text(json.dumps(record | {"format": 99}))
    with pytest.raises(LearningError, match="Upgrade"):
        open_sweep(tmp_path)


def edited_case(folder, part, key, value):
    stored = STORED / "sweeps_0.3" / "pathway"
    path = shutil.copytree(stored, folder, dirs_exist_ok=True) / min(stored.iterdir()).name
    record = json.loads(path.read_bytes())
    record[part][key] = value(record[part][key])
    path.write_text(json.dumps(record))
    return open_sweep(stored), open_sweep(folder)


@pytest.mark.ci_cases(2)
@pytest.mark.parametrize(
    ("part", "key", "value"),
    [
        ("report", "objective", lambda _: "n/a"),
        ("report", "objective", lambda _: None),
        ("report", "lower_bound", lambda _: np.inf),
        ("results", "new_capacity", lambda column: [np.nan, *column[1:]]),
        ("results", "marginal_cost", lambda column: ["n/a", *column[1:]]),
        ("results", "period", lambda column: column[1:]),
        ("built", "new", lambda _: 3),
        ("plan", "capacity", lambda _: []),
    ],
)
def test_a_case_with_a_wrong_entry_is_named_and_left_out(tmp_path, caplog, part, key, value):
    whole, edited = edited_case(tmp_path, part, key, value)
    assert f"is damaged ({part}" in caplog.text
    assert (whole.sizes["case"], edited.sizes["case"]) == (2, 1)


def test_numbers_that_were_saved_as_text_read_as_numbers(tmp_path):
    whole, edited = edited_case(tmp_path, "built", "new", lambda column: list(map(repr, column)))
    assert edited.identical(whole)


def test_what_is_no_folder_of_a_sweep_is_refused(tmp_path):
    for path, message in ((tmp_path, "holds no saved case"), (tmp_path / "no", "cannot be read")):
        with pytest.raises(LearningError, match=message):
            open_sweep(path)
    assert not contents(tmp_path)
