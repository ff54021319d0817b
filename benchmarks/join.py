"""How the time and memory of `join_periods` grow with the networks.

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

from pypsa_learning import join_periods

SIZES = [(1, 1), (10, 1), (1, 10), (10, 10)]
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


def measure(networks):
    start = time.process_time()
    pathway = join_periods(networks)
    seconds = time.process_time() - start
    tracemalloc.start()
    join_periods(networks)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assets = sum(len(pathway.c[component].static) for component in COPIED[2:])
    return {"assets": assets, "snapshots": len(pathway.snapshots), "s": seconds, "MB": peak / 1e6}


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    italy = {y: pypsa.Network(NETWORKS / f"italy_sector_{y}.nc") for y in (2030, 2040, 2050)}
    rows = {size: measure({y: enlarged(n, *size) for y, n in italy.items()}) for size in SIZES}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["regions", "repeats"])
    for column, ratio in (("s", "time ratio"), ("MB", "memory ratio")):
        table[ratio] = table[column] / table[column].iloc[0]
    print(table.round(1).to_string())
