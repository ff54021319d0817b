"""Open a network from a path, and keep the meaning of a file from before PyPSA 1.0.

A file leaves out the columns that hold only defaults, and 1.0 changed some of those defaults.
"""

from __future__ import annotations

import logging
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from pypsa import Network

from pypsa_learning.errors import LearningError, some

logger = logging.getLogger(__name__)

# For each kind of storage: the flag that makes it cyclic, and the level that it starts from.
_STORAGE = {
    "StorageUnit": ("cyclic_state_of_charge", "state_of_charge_initial"),
    "Store": ("e_cyclic", "e_initial"),
}


def read_network(path: Path) -> Network:
    if not path.exists():
        raise LearningError(f"There is no network at {path}. Check the path.")
    try:
        n = Network(path)
    except Exception as error:  # PyPSA passes on whatever its file readers raise
        reason = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise LearningError(f"{path} is not a PyPSA network ({reason}). Check the file.") from None
    if n.c.buses.static.empty:
        raise LearningError(f"{path} holds no buses. Check that it is a PyPSA network.")
    for note in keep_old_meaning(n, path):
        logger.warning(note)
    return n


def keep_old_meaning(n: Network, path: Path) -> list[str]:
    """Restate a network that was just read from this path. Returns a note on each change."""
    version, columns = _written(path)
    if not version.startswith("0."):
        return []
    changed = {
        "cycle or start afresh in each period": _storage_by_period(n, columns),
        "are not held to their static p_set, which is cleared": _free_dispatch(n),
    }
    return [
        f"As in PyPSA {version}, which wrote {path.name}, {some(names)} {what}."
        for what, names in changed.items()
        if names
    ]


def _written(path: Path) -> tuple[str, set[str]]:
    """The version of PyPSA that wrote a file, and its columns as netCDF names them."""
    if path.suffix == ".nc":
        with xr.open_dataset(path, decode_cf=False) as data:
            return str(data.attrs.get("network_pypsa_version", "")), set(map(str, data.variables))
    if not (path / "network.csv").is_file():
        return "", set()
    version = pd.read_csv(path / "network.csv", dtype=str).get("pypsa_version", [""])[0]
    tables = [path / "stores.csv", path / "storage_units.csv"]
    columns = {f"{t.stem}_{key}" for t in tables if t.is_file() for key in pd.read_csv(t, nrows=0)}
    return str(version), columns


def _storage_by_period(n: Network, columns: set[str]) -> list[str]:
    """Either flag, the cyclic one on by default, used to mean "whatever it does, by period"."""
    changed = []
    for component, (cyclic, initial) in _STORAGE.items() if n.has_periods else ():
        c, flags = n.c[component], [f"{cyclic}_per_period", f"{initial}_per_period"]
        by_period = c.static[flags].any(axis=1) | (f"{c.list_name}_{flags[0]}" not in columns)
        meant = np.column_stack([by_period & c.static[cyclic], by_period & ~c.static[cyclic]])
        changed += list(c.static.index[(c.static[flags].to_numpy() != meant).any(axis=1)])
        c.static[flags] = meant.astype(bool)
    return changed


def _free_dispatch(n: Network) -> list[str]:
    """A static `p_set` used to be for power flows alone."""
    changed = []
    for component in ("Generator", "Link", *_STORAGE):
        static = n.c[component].static
        changed += list(static.index[static["p_set"].notna()])
        static["p_set"] = np.nan
    return changed
