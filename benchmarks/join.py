"""How the time and memory of `join_periods`, and of the check within it, grow with the networks.

    python benchmarks/join.py

The three Italian networks are copied side by side, or repeated in time. Times are CPU seconds, and
memory is the peak that the call allocates, traced in a second call. Needs ../shared/data.
"""

import logging
import time
import tracemalloc

import pandas as pd
import pypsa
from cases import NETWORKS

from pypsa_learning import join_periods, pathway_differences

SIZES = [(1, 1), (10, 10), (100, 1), (10, 100)]
COPIED = ["Bus", "Load", "Generator", "StorageUnit", "Store", "Link", "Line"]
SHARED = "co2 atmosphere"


def enlarged(n, regions, repeats):
    """All regions share one atmosphere."""
    larger = pypsa.Network()
    larger.set_snapshots(range(repeats * len(n.snapshots)))
    for component in ("Carrier", "GlobalConstraint"):
        larger.add(component, n.c[component].static.index, **n.c[component].static)
    for component in COPIED:
        c = n.c[component]
        static = pd.concat([in_region(c.static, region) for region in range(regions)])
        static = static[~static.index.duplicated()]
        larger.add(component, static.index, **static)
        for key, table in c.dynamic.items():
            if not table.empty:
                copies = [table.add_prefix(f"R{region} ") for region in range(regions)]
                repeated = pd.concat([pd.concat(copies, axis=1)] * repeats)
                larger.c[component].dynamic[key] = repeated.set_axis(larger.snapshots)
    return larger


def in_region(static, region):
    def renamed(name):
        return name if name in ("", SHARED) else f"R{region} {name}"

    ports = {key: static[key].map(renamed) for key in static.filter(regex=r"^bus\d*$")}
    return static.assign(**ports).rename(index=renamed)


def timed(call):
    start = time.process_time()
    result = call()
    seconds = time.process_time() - start
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return result, seconds, peak / 1e6


def measure(networks):
    pathway, seconds, memory = timed(lambda: join_periods(networks))
    _, check_seconds, check_memory = timed(lambda: pathway_differences(pathway, networks))
    return {
        "assets": sum(len(pathway.c[component].static) for component in COPIED[2:]),
        "snapshots": len(pathway.snapshots),
        "s": seconds,
        "MB": memory,
        "check s": check_seconds,
        "check MB": check_memory,
    }


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    italy = {y: pypsa.Network(NETWORKS / f"italy_sector_{y}.nc") for y in (2030, 2040, 2050)}
    rows = {}
    for size in SIZES:
        rows[size] = measure({year: enlarged(n, *size) for year, n in italy.items()})
        print(size, rows[size], flush=True)
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["regions", "repeats"])
    for column in ("s", "MB", "check s", "check MB"):
        table[f"{column} ratio"] = table[column] / table[column].iloc[0]
    print(table.round(2).to_string())
