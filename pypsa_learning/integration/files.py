"""Keep learning data whole and true when PyPSA imports, exports or merges a network."""

from __future__ import annotations

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from pypsa import Network

from pypsa_learning.errors import LearningError, some
from pypsa_learning.history import storage
from pypsa_learning.history.earlier_plans import STALE, is_stale
from pypsa_learning.members.assets import asset_table
from pypsa_learning.members.selection import is_member
from pypsa_learning.model.call import original
from pypsa_learning.results.paid_costs import book_plain_plan
from pypsa_learning.results.written_costs import has_written_costs

logger = logging.getLogger(__name__)

IMPORTERS = [f"import_from_{kind}" for kind in ("csv_folder", "excel", "hdf5", "netcdf")]


def importer(name: str) -> Callable[..., Any]:
    def imported(n: Network, *args: Any, **kwargs: Any) -> Any:
        """A file that was solved again without us must not show its former plan's discounts."""
        result = original[name](n, *args, **kwargs)
        # A network opens whatever is wrong with our data. That is reported when it is used.
        with suppress(LearningError):
            if storage.KEY in n.meta:
                storage.rejoin(n)
                if is_stale(n):
                    if not has_written_costs(n):
                        book_plain_plan(n)
                    logger.warning(STALE)
        return result

    return imported


def export_to_excel(n: Network, *args: Any, **kwargs: Any) -> Any:
    """PyPSA gives each entry of `meta` one cell, and a cell cuts long text short."""
    if storage.KEY not in n.meta:
        return original["export_to_excel"](n, *args, **kwargs)
    whole = n.meta
    n.meta = storage.split_for_excel(whole)
    try:
        return original["export_to_excel"](n, *args, **kwargs)
    finally:
        n.meta = whole


def merge(n: Network, other: Network, *args: Any, **kwargs: Any) -> Any:
    """PyPSA keeps the first network's `meta`, whose results know nothing of the other's assets."""
    own, others = storage.load(n), storage.load(other)
    result = original["merge"](n, other, *args, **kwargs)
    if lost := [name for name, t in others.technologies.items() if own.technologies.get(name) != t]:
        logger.warning(
            "A merge keeps the first network's technologies only, so not the other's %s. "
            "Add them to the merged network.",
            some(lost),
        )
    if own.solution is not None and is_member(own.technologies, asset_table(other)).any():
        storage.update(n if result is None else result, solution=None)
        logger.warning("The merge adds members, so the learning results are dropped. Solve again.")
    return result


def set_meta(n: Network, new: dict[str, Any]) -> None:
    """PyPSA-Eur replaces `n.meta` with its configuration, which must not drop the curves."""
    ours = storage.entries(vars(n).get("_meta", {}))
    original["meta"].fset(n, new)
    if ours and storage.KEY not in new:
        n._meta = {**new, **ours}
