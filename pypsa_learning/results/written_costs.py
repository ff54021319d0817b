"""The option `write_costs`: move the costs paid from output columns to the inputs, and back.

Either way an asset's input cost plus its adjustment stays the same, so nothing counts twice.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd
from pypsa import Network

from pypsa_learning.compat.pypsa_api import (
    ADJUSTMENT,
    FOM_ADJUSTMENT,
    Components,
    copy_without_model,
    cost_input,
    nominal_attrs,
    piecewise_names,
)
from pypsa_learning.errors import some
from pypsa_learning.members.assets import (
    COSTS,
    INPUT,
    WRITTEN,
    annuity_factor,
    cost_changes,
    input_cost,
    is_written,
)

logger = logging.getLogger(__name__)

_KEPT = [*INPUT.values(), *WRITTEN.values()]
_TOUCHED = [*COSTS, ADJUSTMENT, FOM_ADJUSTMENT, *_KEPT]


def write_costs(n: Network) -> None:
    """Put the costs paid in place of the inputs. An asset that paid its input cost is untouched."""
    restore_input_costs(n)
    for component in nominal_attrs:
        _write(n, n.c[component])


def restore_input_costs(n: Network) -> None:
    """Undo `write_costs`, if it was done. A cost that has been edited since stays as it is."""
    for c in _written_components(n):
        _warn_of_edits(c)
        change, upkeep = cost_changes(n, c)
        for cost in COSTS:
            if is_written(c, cost).any():
                c.static[cost] = input_cost(c, cost)
        _drop(c.static, _KEPT)
        c.static[ADJUSTMENT] = change
        if upkeep.any():
            c.static[FOM_ADJUSTMENT] = upkeep


@contextmanager
def input_costs(n: Network) -> Iterator[Callable[[], None]]:
    """Restore the input costs, and take that back if the block raises.

    It yields the function that takes it back, for a call that fails without an exception.
    """
    before = {
        c.name: c.static[c.static.columns.intersection(_TOUCHED)].copy()
        for c in _written_components(n)
    }

    def take_back() -> None:
        for component, columns in before.items():
            static = n.c[component].static
            _drop(static, [key for key in _TOUCHED if key not in columns])
            for key, column in columns.items():
                static[key] = column.reindex(static.index).fillna(static.get(key, np.nan))

    try:
        restore_input_costs(n)
        yield take_back
    except BaseException:
        take_back()
        raise


def has_written_costs(n: Network) -> bool:
    """Whether any input cost has been replaced by the cost paid."""
    return bool(_written_components(n))


def at_input_costs(n: Network) -> Network:
    """For reading only: the network itself, or if costs are written a copy with its inputs."""
    if not has_written_costs(n):
        return n
    restored = copy_without_model(n)
    restore_input_costs(restored)
    return restored


def _written_components(n: Network) -> list[Components]:
    return [n.c[name] for name in nominal_attrs if n.c[name].static.columns.isin(_KEPT).any()]


def _drop(static: pd.DataFrame, columns: list[str]) -> None:
    for column in static.columns.intersection(columns):
        del static[column]


def _write(n: Network, c: Components) -> None:
    static, (change, upkeep) = c.static, cost_changes(n, c)
    # The adjustment of a piecewise cost is PyPSA's own.
    ours = ~static.index.get_level_values("name").isin(piecewise_names(c, "capital_cost"))
    annuitised = cost_input(c, "overnight_cost").notna().to_numpy()
    invested = change - upkeep
    changes = {
        "capital_cost": np.where(annuitised, 0, invested),
        "overnight_cost": np.where(annuitised, invested / annuity_factor(n, c), 0),
        "fom_cost": upkeep,
    }
    for cost, difference in changes.items():
        changed = ours & (np.abs(difference) > 0)
        if changed.any():
            static[INPUT[cost]] = static[cost].where(changed)
            static[WRITTEN[cost]] = static[INPUT[cost]] + difference
            static[cost] = static[cost].mask(changed, static[WRITTEN[cost]])
    for column in static.columns.intersection([ADJUSTMENT, FOM_ADJUSTMENT]):
        static[column] = static[column].mask(ours, 0.0)


def _warn_of_edits(c: Components) -> None:
    """A cost that was scaled, not set, still holds the last solve's learning."""
    extendable = c.static[f"{nominal_attrs[c.name]}_extendable"]
    for cost in COSTS:
        if WRITTEN[cost] not in c.static:
            continue
        edited = extendable & c.static[WRITTEN[cost]].notna() & ~is_written(c, cost)
        if INPUT[cost] in c.static:
            edited &= c.static[cost] != c.static[INPUT[cost]]
        if edited.any():
            logger.warning(
                "The %s of %s was changed after write_costs, and is now their cost before "
                "learning. If you scaled the cost paid, set it anew: the old input was in %s.",
                cost,
                some(c.static.index[edited].unique("name")),
                INPUT[cost],
            )
