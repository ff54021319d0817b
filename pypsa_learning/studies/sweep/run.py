"""Solve a study for many values of its learning parameters."""

from __future__ import annotations

import logging
import pickle
from dataclasses import replace
from pathlib import Path
from typing import Any

import loky
import pypsa
import xarray as xr
from pypsa import Network

from pypsa_learning.compat.pypsa_api import copy_without_model, with_objective_constant
from pypsa_learning.errors import LearningError, raise_problems, some
from pypsa_learning.history import storage
from pypsa_learning.history.replay import stored_membership
from pypsa_learning.model.build import warn_of_unseen_edits
from pypsa_learning.model.call import with_options
from pypsa_learning.model.outlook import read_outlook
from pypsa_learning.parameters.options import Options, options_for
from pypsa_learning.plots.style import looks_of
from pypsa_learning.results.report import warn_of_close_cases
from pypsa_learning.solvers.option_names import thread_limits
from pypsa_learning.studies.sweep.cases import Case, dataset_of, list_cases, with_regret
from pypsa_learning.studies.sweep.job import CaseJob, LibraryOptions
from pypsa_learning.studies.sweep.regret import MOST_CASES_WITH_REGRET, settle_regret
from pypsa_learning.studies.sweep.schedule import (
    Cluster,
    Processes,
    Schedule,
    Sharing,
    ThisProcess,
    Workers,
    at_work,
    can_be_sent,
)
from pypsa_learning.studies.sweep.store import CaseStore, SweepInputs

logger = logging.getLogger(__name__)


def sweep(
    n: Network,
    cases: Any,
    *,
    samples: int | None = None,
    seed: int = 0,
    workers: int | None = None,
    client: Any = None,
    folder: str | Path | None = None,
    regret: bool = False,
    share: bool = True,
    **optimize_arguments: Any,
) -> xr.Dataset:
    """Solve copies of a network for many values of its technologies' parameters.

    Parameters
    ----------
    n
        A network with technologies. It is not changed.
    cases
        Values by "technology.parameter", such as {"solar.learning_rate": [0.1, 0.2]}, of which
        every combination is solved; or a list of mappings or a DataFrame, with an entry a case.
    samples
        Draw this many cases in place of a grid. Each value of `cases` is then a range
        (low, high) or a scipy distribution.
    seed
        Of that sample.
    workers
        The number of local processes, by default one a core. With 1, this process does the work.
        Together they keep to the solver option `threads`.
    client
        A `dask.distributed.Client` to use in their place.
    folder
        Where each finished case is saved, and found again when the sweep is repeated.
    regret
        Whether to price each case's plan on the curves of every other case.
    share
        Whether cases start from the plans and cuts of others, which saves solves. Without it,
        each gets exactly the result that it has alone, and none waits for another.
    **optimize_arguments
        As for `n.optimize`; `multi_investment_periods` is implied.

    Returns
    -------
    xarray.Dataset
        Along `case`, with the parameters as they were solved as coordinates: the report with its
        `absolute_gap`, the columns of the results, the capacity `built` of every carrier,
        `warnings`, and the `error` of a case that failed.
        With `regret`, also `regret` by `plan` and `case`, `worst_regret` and `least_regret_plan`.

    Raises
    ------
    KeyboardInterrupt
        On Ctrl-C or SIGTERM. The workers are ended, and the finished cases stay in `folder`.

    Examples
    --------
    >>> import pypsa_learning
    >>> n = pypsa_learning.examples.village()
    >>> n.learning.add("solar", learning_rate=0.2, initial_experience=4)
    >>> dataset = pypsa_learning.sweep(n, {"solar.learning_rate": [0.01, 0.2]}, workers=1)
    >>> dataset["built"].sel(carrier="solar").round().values.tolist()
    [0.0, 28.0]
    """
    stored_membership(n)
    stored = storage.load(n)
    learning = options_for(stored.options, optimize_arguments.get("learning"))
    listed = list_cases(cases, samples, seed, stored.technologies)
    _check(learning, workers, client, len(listed) if regret else 0)
    arguments = with_objective_constant(_defaults(n) | optimize_arguments)
    if learning.start is not None:
        # Only its capacities: a solved network may hold a solver, which cannot go to a worker.
        arguments = with_options(arguments, start=learning.start)
    if learning.outlook is not None:
        arguments = with_options(arguments, outlook=read_outlook(learning.outlook))
    warn_of_unseen_edits(n)
    network = pickle.dumps(copy_without_model(n))
    with_output = any(driver != "capacity" for driver in _values(n, listed, "driver"))
    job = CaseJob(network, arguments, LibraryOptions(), with_output)
    store = None if folder is None else CaseStore(folder, SweepInputs(n, job, listed), listed)
    pool, arguments = _workers(workers, client, len(listed), arguments)
    if not _values(n, listed, "min_experience"):
        # A sweep keeps no prices but those of targets, so they are not worth an LP.
        arguments = with_options(arguments, exact_prices=False)
    job = replace(job, arguments=arguments)
    with at_work(pool):
        sharing = Sharing(len(listed), pool.count, share)
        schedule = Schedule(job, listed, pool, store, sharing, keep_plans=regret)
        schedule.solve_all()
        regrets = settle_regret(schedule) if regret else None
    dataset = dataset_of(n, listed, schedule.records, looks_of(n))
    dataset = dataset if regrets is None else with_regret(dataset, regrets)
    warn_of_close_cases(dataset)
    return dataset


def _check(learning: Options, workers: int | None, client: Any, cases_with_regret: int) -> None:
    problems = []
    if learning.checkpoint:
        problems.append(
            "A checkpoint is for one solve. A sweep resumes from its `folder`: use that."
        )
    if cases_with_regret and learning.outlook is not None:
        problems.append(
            "regret compares plans by their cost, and an `outlook` steers away from the least "
            "cost. Leave one of them out."
        )
    if workers is not None and (workers < 1 or client is not None):
        problems.append("workers must be 1 or more, and is for local processes, not for a client.")
    if cases_with_regret > MOST_CASES_WITH_REGRET:
        problems.append(
            f"regret prices every plan in every case, and takes up to {MOST_CASES_WITH_REGRET} "
            f"cases, not {cases_with_regret}. Draw fewer with `samples`."
        )
    raise_problems(problems)


def _defaults(n: Network) -> dict[str, Any]:
    defaults = pypsa.options.params.optimize
    arguments = {key: getattr(defaults, key) for key in ("solver_name", "solver_options")}
    return arguments | {"multi_investment_periods": n.has_periods}


def _workers(
    workers: int | None, client: Any, cases: int, arguments: dict[str, Any]
) -> tuple[Workers, dict[str, Any]]:
    """Who solves the cases, and with which arguments."""
    local = [key for key, value in arguments.items() if workers != 1 and not can_be_sent(value)]
    if local and (workers or client is not None):
        raise LearningError(
            f"{some(local)} cannot be sent to another process. Pass workers=1 and no client. "
            "Gurobi's `env` can also be given as a dict of its parameters, which can be sent."
        )
    if local:
        logger.warning("%s cannot be sent to other processes, so this one does all.", some(local))
        workers = 1
    if client is not None:
        return Cluster(client), arguments
    count, arguments = share_threads(arguments, workers, cases)
    return (Processes(count) if (workers or count) > 1 else ThisProcess()), arguments


def share_threads(
    arguments: dict[str, Any], workers: int | None, cases: int
) -> tuple[int, dict[str, Any]]:
    """How many cases to solve at once, and their arguments, to stay within the solver's threads."""
    count, options = min(workers or loky.cpu_count(), cases), arguments["solver_options"]
    if options is None:
        options = pypsa.options.params.optimize.solver_options
    limits = thread_limits(options) | thread_limits(arguments)
    if not limits:
        return count, arguments
    threads = min(limits.values())
    if workers and count > threads:
        logger.warning(
            "The solver option threads=%d limits the whole sweep, so it does not use %d workers. "
            "For one thread on each of them, set threads=%d.",
            *(threads, workers, workers),
        )
    count = min(count, threads)
    each = threads // count
    limited = {"solver_options": options | dict.fromkeys(thread_limits(options), each)}
    return count, arguments | limited | dict.fromkeys(thread_limits(arguments), each)


def _values(n: Network, cases: list[Case], parameter: str) -> list[Any]:
    """All that a parameter is set to, in any technology or case."""
    values = [getattr(t, parameter) for t in storage.load(n).technologies.values()]
    values += [v for case in cases for key, v in case.items() if key.endswith(f".{parameter}")]
    return [value for value in values if value is not None]
