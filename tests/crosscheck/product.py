"""Solve with pypsa_learning, through its public calls."""

import pickle
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

from built_models import building_anew, reusing_models, skip

import pypsa_learning
from crosscheck.studies import OTHER_SOLVERS
from crosscheck.systems import Dice
from pypsa_learning.model.call import original

# The set "highs-default" of PyPSA-Eur's configuration.
PYPSA_EUR = {
    "threads": 1,
    "solver": "ipm",
    "run_crossover": "off",
    "small_matrix_value": 1e-6,
    "large_matrix_value": 1e9,
    "primal_feasibility_tolerance": 1e-5,
    "dual_feasibility_tolerance": 1e-5,
    "ipm_optimality_tolerance": 1e-4,
    "parallel": "on",
    "random_seed": 123,
}
Refusal = pypsa_learning.LearningError
ONE_THREAD = {"threads": 1, "output_flag": False}
SOLVER_OPTIONS = {
    "simplex": ONE_THREAD,
    "interior": ONE_THREAD,
    "pypsa-eur": ONE_THREAD | PYPSA_EUR,
    "gurobi": {"threads": 1, "OutputFlag": 0},
    "cplex": {"threads": 1},
}


def solve(study, plain, time_limit=None, rebuild=False):
    """The solved network, and the condition that the call returned."""
    options = study.options | ({"time_limit": time_limit} if time_limit else {})
    if study.head_start == "start":
        options["start"] = _with_random_plan(pickle.loads(plain.unbuilt), study)
    with TemporaryDirectory() as folder:
        if study.head_start == "checkpoint":
            options["checkpoint"] = Path(folder, "checkpoint")
            _optimize(study, plain, options, rebuild)
        return _optimize(study, plain, options, rebuild)


def _with_random_plan(n, study):
    dice = Dice(6, study.seed)
    for asset in study.system.assets:
        capacity = dice.pick(0.1, 0.5, 2) * study.system.power
        n.c[asset.component].static.loc[asset.name, f"{asset.nominal}_opt"] = capacity
    return n


def _optimize(study, plain, options, rebuild):
    n = pickle.loads(plain.unbuilt)
    with ExitStack() as patches:
        patches.enter_context(models_reused(not rebuild))
        if study.path == "interior":
            patches.enter_context(mock.patch("pypsa_learning.settings.MOST_SIMPLEX_ENTRIES", 0))
        add_technologies(n, study.stated)
        _, condition = n.optimize(
            multi_investment_periods=True,
            learning=options,
            solver_name=study.path if study.path in OTHER_SOLVERS else "highs",
            solver_options=SOLVER_OPTIONS[study.path],
        )
    return n, condition


def add_technologies(n, technologies):
    for name, parameters in _sources_first(technologies):
        n.learning.add(name, **parameters, overwrite=True)


def sweep(n, cases, folder, arguments):
    return pypsa_learning.sweep(n, cases, folder=folder, workers=1, **arguments)


def _sources_first(technologies):
    """Technologies that learn from each other are added alone before they are joined."""
    if any("learns_from" in parameters for parameters in technologies.values()):
        for name, parameters in technologies.items():
            yield name, {key: value for key, value in parameters.items() if key != "learns_from"}
    yield from technologies.items()


def least_cost(n):
    """The objective of a network that has at most limits on building, or None."""
    options = {"learning": {"gap": 1e-6}} if len(n.learning.technologies) else {}
    with models_reused():
        status, _ = n.optimize(multi_investment_periods=True, solver_options=ONE_THREAD, **options)
    return n.objective + (n.objective_constant or 0) if status == "ok" else None


@contextmanager
def models_reused(reused=True):
    """PyPSA's inputs are read at the moment of building, so a wrong one gets its wrong model."""
    create_model = (reusing_models if reused else building_anew)(original["create_model"])
    with (
        mock.patch.dict(original, create_model=create_model),
        mock.patch("pypsa.Network.consistency_check", skip),
    ):
        yield
