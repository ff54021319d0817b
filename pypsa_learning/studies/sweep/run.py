"""Solve a study for many values of its learning parameters."""

from __future__ import annotations

import json
import logging
import pickle
from collections.abc import Generator
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import loky
import numpy as np
import pandas as pd
import pypsa
import xarray as xr
from pypsa import Network
from tqdm import tqdm

from pypsa_learning.errors import raise_problems
from pypsa_learning.methods.progress import is_interactive
from pypsa_learning.network.build import options_for, stored_membership
from pypsa_learning.network.patches import copy_without_model, resolve_objective_constant
from pypsa_learning.plots.style import carrier_colours
from pypsa_learning.results import storage
from pypsa_learning.results.table import table_from
from pypsa_learning.studies.sweep.cases import Case, list_cases
from pypsa_learning.studies.sweep.store import CaseStore
from pypsa_learning.studies.sweep.workers import Job, Record, on_cluster, on_processes, solve_case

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
    client
        A `dask.distributed.Client` to use in their place.
    folder
        Where each finished case is saved, and found again when the sweep is repeated.
    **optimize_arguments
        As for `n.optimize`; `multi_investment_periods` is implied.

    Returns
    -------
    xarray.Dataset
        Along `case`, with the parameters as coordinates: the report, the columns of the results,
        the capacity `built` of every carrier, `warnings`, and the `error` of a case that failed.
    """
    stored_membership(n)
    stored = storage.load(n)
    options_for(stored.options, optimize_arguments.get("learning"))
    if workers is not None and (workers < 1 or client is not None):
        raise_problems(["workers must be 1 or more, and is for local processes, not for a client."])
    listed = list_cases(cases, samples, seed, stored.technologies)
    # Other processes do not see this one's `pypsa.options`.
    constant = resolve_objective_constant(optimize_arguments.get("include_objective_constant"))
    defaults = pypsa.options.params.optimize
    arguments = {key: getattr(defaults, key) for key in ("solver_name", "solver_options")}
    arguments |= {"multi_investment_periods": n.has_periods} | optimize_arguments
    arguments["include_objective_constant"] = constant
    store = None if folder is None else CaseStore(folder, n, arguments)
    records = [store.load(case) if store else None for case in listed]
    pending = {i: case for i, case in enumerate(listed) if records[i] is None}
    job = partial(solve_case, pickle.dumps(copy_without_model(n)), arguments)
    counts = {"total": len(listed), "initial": len(listed) - len(pending)}
    with closing(_run(job, pending, workers, client)) as finished:
        for i, record in tqdm(
            finished, "Sweep", unit="case", disable=not is_interactive(), **counts
        ):
            records[i] = record
            if "error" in record:
                logger.warning("Case %d, %s, failed. %s", i, listed[i], record["error"])
            elif store:
                store.save(listed[i], record)
    return _dataset(n, listed, [record or {} for record in records])


def _run(
    job: Job, cases: dict[int, Case], workers: int | None, client: Any
) -> Generator[tuple[int, Record]]:
    count = workers or loky.cpu_count()
    if client is not None:
        yield from on_cluster(job, cases, client)
    elif count > 1 and cases:
        yield from on_processes(job, cases, count)
    else:
        yield from ((i, job(case)) for i, case in cases.items())


def _dataset(n: Network, cases: list[Case], records: list[Record]) -> xr.Dataset:
    index = pd.RangeIndex(len(cases), name="case")
    reports = pd.DataFrame([record.get("report", {}) for record in records], index)
    numbers = reports.reindex(columns=["objective", "lower_bound", "gap", "solves", "seconds"])
    dataset = numbers.astype(float).to_xarray()
    texts = {key: [record.get(key, "") for record in records] for key in ("error", "warnings")}
    texts["condition"] = [record.get("report", {}).get("condition", "failed") for record in records]
    dataset = dataset.assign(
        {key: ("case", np.array(text, dtype=str)) for key, text in texts.items()}
    )
    if solved := {i: record for i, record in enumerate(records) if "results" in record}:
        results = {i: table_from(record["results"]) for i, record in solved.items()}
        built = {i: _by_carrier(record["built"]) for i, record in solved.items()}
        for parts in (results, built):
            table = pd.concat(parts, names=["case"]).to_xarray().reindex(case=index)
            texts_as_str = {
                d: table[d].to_numpy().astype(str)
                for d in table.dims
                if d not in ("case", "period")
            }
            dataset = dataset.assign(table.assign_coords(texts_as_str))
        colours = carrier_colours(n, dataset["carrier"].to_numpy().tolist())
        dataset = dataset.assign_coords(
            color=("carrier", np.array(list(colours.values()), dtype=str))
        )
    parameters = pd.DataFrame(cases, index)
    dataset.attrs["parameters"] = json.dumps(list(parameters))
    return dataset.assign_coords(
        {key: ("case", _coordinate(values)) for key, values in parameters.items()}
    )


def _by_carrier(built: dict[str, list[Any]]) -> pd.DataFrame:
    """Stores count energy and not power, so they stand apart."""
    table = pd.DataFrame(built)
    label = table["carrier"].mask(table["component"] == "Store", "Store:" + table["carrier"])
    return table.groupby(label)["new"].sum().to_frame("built")


def _coordinate(values: pd.Series) -> np.ndarray:
    return values.to_numpy() if values.dtype.kind in "if" else np.array([str(v) for v in values])
