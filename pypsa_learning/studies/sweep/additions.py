"""What an `extra_functionality` makes of a model.

Its code does not say: it may read globals, other modules or files. The model itself does.
"""

from __future__ import annotations

import hashlib
import itertools
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from linopy import Model
from pypsa import Network
from xarray import Dataset

from pypsa_learning.model.build import build_of

_LENGTH, _LENGTH_IN_0_2 = 32, 24


class Additions(NamedTuple):
    digest: str
    """Of the model without the curves, so that cases with the same additions have the same."""
    use_curves: bool
    """Whether a row, or a change to the objective, involves the learning cost or experience."""
    saved_as: str | None
    """The digest under which a case with these additions is saved, if there is one."""


def observe(
    function: Callable[..., Any], n: Network, snapshots: pd.Index, saved: Collection[str] = ()
) -> Additions:
    """Call an `extra_functionality` on a network whose model is built."""
    before = _objective(n.model)
    function(n, snapshots)
    model, change = n.model, _objective(n.model).sub(before, fill_value=0)
    change = change[change != 0].sort_index()
    used = [change.index.to_frame().to_numpy()]
    digest = hashlib.sha256(model.objective.sense.encode())
    # Rounded, as the difference carries the rounding errors of the curves' own terms.
    _add(digest, used[0], np.char.mod("%.10g", change.to_numpy()))
    attachment = build_of(n).attachment
    own_names = attachment.own_names if attachment else set()
    ours = [np.empty(0, dtype=int)]
    for name, variable in model.variables.items():
        if name in own_names:
            ours.append(variable.labels.to_numpy().ravel())
        else:
            kind = {key: value for key, value in variable.attrs.items() if key != "label_range"}
            _add(
                digest, repr(sorted(kind.items())), variable.labels, variable.lower, variable.upper
            )
    rows = [c.data for name, c in model.constraints.items() if name not in own_names]
    used += [data["vars"].to_numpy() for data in rows]
    labels = np.setdiff1d(np.concatenate(ours), -1)
    parts = sorted({str(key) for data in rows for key in data} - {"labels"})
    digests = _with_rows(digest, rows, [parts], _LENGTH)
    own = next(digests)
    if own not in saved and any(len(key) == _LENGTH_IN_0_2 for key in saved):
        # Version 0.2 took the parts in linopy's order, which differs from process to process.
        digests = _with_rows(digest, rows, itertools.permutations(parts), _LENGTH_IN_0_2)
    saved_as = next((key for key in itertools.chain([own], digests) if key in saved), None)
    return Additions(own, any(np.isin(part, labels).any() for part in used), saved_as)


def _with_rows(
    start: Any, rows: list[Dataset], orders: Iterable[Sequence[str]], length: int
) -> Iterator[str]:
    """The finished digest, for each order in which the parts of a constraint are taken."""
    arrays = [{key: part.to_numpy() for key, part in data.items()} for data in rows]
    for order in orders:
        digest = start.copy()
        for data in arrays:
            _add(digest, data["labels"] >= 0, *(data[key] for key in order if key in data))
        yield digest.hexdigest()[:length]


def _objective(model: Model) -> pd.Series:
    """The coefficients by pair of variables, of which a linear term's second is -1."""
    terms = model.objective.flat.rename(columns={"vars": "vars1"})
    terms = terms.reindex(columns=["vars1", "vars2", "coeffs"], fill_value=-1)
    pairs = np.sort(terms[["vars1", "vars2"]].to_numpy(dtype=np.int64))
    return terms["coeffs"].groupby([pairs[:, 1], pairs[:, 0]]).sum()


def _add(digest: Any, *parts: Any) -> None:
    for part in map(np.asarray, parts):
        digest.update(str(part.shape).encode())
        digest.update((part.astype(str) if part.dtype == object else part).tobytes())
