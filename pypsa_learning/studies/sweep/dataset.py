"""The records of a sweep's cases as one dataset."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pypsa import Network

from pypsa_learning.curves.curve import Array
from pypsa_learning.plots.style import carrier_colours
from pypsa_learning.results.table import table_from
from pypsa_learning.studies.sweep.cases import Case
from pypsa_learning.studies.sweep.job import Record

_NUMBERS = ["objective", "lower_bound", "gap", "max_violation", "solves", "seconds"]


def dataset_of(n: Network, cases: list[Case], records: list[Record]) -> xr.Dataset:
    index = pd.RangeIndex(len(cases), name="case")
    reports = pd.DataFrame([record.get("report", {}) for record in records], index)
    dataset = reports.reindex(columns=_NUMBERS).astype(float).to_xarray()
    texts = {key: [record.get(key, "") for record in records] for key in ("error", "warnings")}
    texts["condition"] = [record.get("report", {}).get("condition", "failed") for record in records]
    dataset = dataset.assign(
        {key: ("case", np.array(text, dtype=str)) for key, text in texts.items()}
    )
    if solved := {i: record for i, record in enumerate(records) if "results" in record}:
        results = {i: table_from(record["results"]) for i, record in solved.items()}
        built = {i: _by_carrier(record["built"]) for i, record in solved.items()}
        dataset = dataset.assign(along(index, results)).assign(along(index, built))
        colours = carrier_colours(n, dataset["carrier"].to_numpy().tolist())
        dataset.coords["color"] = "carrier", np.array(list(colours.values()), dtype=str)
    parameters = pd.DataFrame(cases, index)
    dataset.attrs["parameters"] = json.dumps(list(parameters))
    return dataset.assign_coords(
        {key: ("case", _coordinate(values)) for key, values in parameters.items()}
    )


def with_regret(dataset: xr.Dataset, regret: Array) -> xr.Dataset:
    """A plan that does not fit every solved case has no worst regret, and cannot be chosen."""
    solved = dataset["objective"].notnull().to_numpy()
    worst = regret[:, solved].max(axis=1) if solved.any() else np.full(len(regret), np.nan)
    return dataset.assign_coords(plan=dataset["case"].to_numpy()).assign(
        regret=(("plan", "case"), regret),
        worst_regret=("plan", worst),
        least_regret_plan=-1 if np.isnan(worst).all() else int(np.nanargmin(worst)),
    )


def along(index: pd.Index, tables: dict[int, pd.DataFrame]) -> xr.Dataset:
    table = pd.concat(tables, names=[index.name]).to_xarray().reindex({index.name: index})
    labelled = set(table.dims) - {index.name, "period"}
    return table.assign_coords({dim: table[dim].to_numpy().astype(str) for dim in labelled})


def _by_carrier(built: dict[str, list[Any]]) -> pd.DataFrame:
    """Stores count energy and not power, so they stand apart."""
    table = pd.DataFrame(built)
    label = table["carrier"].mask(table["component"] == "Store", "Store:" + table["carrier"])
    return table.groupby(label)["new"].sum().to_frame("built")


def _coordinate(values: pd.Series) -> np.ndarray:
    return values.to_numpy() if values.dtype.kind in "if" else np.array([str(v) for v in values])
