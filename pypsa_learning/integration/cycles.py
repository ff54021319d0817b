"""Give a meshed grid the same model in every process, so that saved work is recognised."""

from __future__ import annotations

import os
from collections.abc import Hashable
from typing import Any

from pypsa_learning.model.call import original

CYCLE_BASIS = "bfs_refined_cycle_basis"


def cycle_basis(graph: Any, *args: Any, **kwargs: Any) -> list[list[Hashable]]:
    """PyPSA walks sets of buses, whose order differs between processes unless they are numbers."""
    if os.environ.get("PYTHONHASHSEED", "").isdigit():
        # The order is fixed already, and it is the one in what version 0.2 has saved.
        return original[CYCLE_BASIS](graph, *args, **kwargs)
    buses, numbered = list(graph), type(graph)()
    number = {bus: i for i, bus in enumerate(buses)}
    numbered.add_nodes_from(range(len(buses)))
    numbered.add_edges_from((number[one], number[other]) for one, other in graph.edges)
    return [[buses[i] for i in cycle] for cycle in original[CYCLE_BASIS](numbered, *args, **kwargs)]
