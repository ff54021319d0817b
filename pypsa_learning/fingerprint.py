"""A digest of numbers, tables and our own classes, by which saved work is recognised.

`saved.inputs` says what goes in. Saved work outlives releases, so the digest of the same content
must never change.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import MISSING, fields, is_dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

# The fields of each class, in the order in which saved digests have them. Whoever renames a class
# or a field renames it here, in its place. A new field needs no entry: it counts by its name.
_PINNED_FIELDS = {
    "Program": "matrix row_lower row_upper lower upper cost kind offset hessian ordered_sets",
    "CostModel": "curves lag least_weight most_weight output_record retention curvature_ratio "
    "idle least_paid most_free exchange",
    "PeriodCurves": "shape reference start world_growth packages",
    "Shape": "asymptote exponent flat_from",
    "PiecewisePower": "coefficient exponent first last origin",
    "Packages": "edges prices",
    "Layout": "period capacity slot",
    "LayoutWithFixed": "period capacity slot fixed_asset fixed_capacity",
    "Outlook": "technologies curves years model state unit_weights",
    "Start": "columns capacities state",
    "ComponentInputs": "names static series piecewise",
}
# The only field that checkpoints of format 1 counted while it was None.
_COUNTS_AS_NONE = "hessian"


def fingerprint(*parts: Any) -> str:
    """Of numbers, text, arrays and tables, in any nesting of sequences, mappings and dataclasses.

    Raises TypeError for anything else.
    """
    digest = hashlib.sha256()
    for array in _arrays(parts):
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def is_readable(part: Any) -> bool:
    """Whether it has a fingerprint. A solver's `env` has none."""
    try:
        fingerprint(part)
    except TypeError:
        return False
    return True


def _arrays(part: Any) -> Iterator[np.ndarray]:
    part = _simplified(part)
    if isinstance(part, list | tuple):
        yield np.array([len(part)], dtype=np.int64)
        for item in part:
            yield from _arrays(item)
    elif isinstance(part, str):
        yield np.frombuffer(part.encode(errors="backslashreplace"), np.uint8)
    elif part is None or isinstance(part, int | float | np.number | np.bool_ | np.ndarray):
        yield np.atleast_1d(np.asarray([] if part is None else part, dtype=float))
    else:
        raise TypeError(type(part).__name__)


def _simplified(part: Any) -> Any:
    """One step towards sequences of text and numbers."""
    if is_dataclass(part) or hasattr(part, "_field_defaults"):
        return _field_values(part)
    if sparse.issparse(part):
        return [part.data, part.indices, part.indptr]
    if isinstance(part, Mapping):
        by_name = all(isinstance(key, str) for key in part)
        return [(key, part[key]) for key in (sorted(part) if by_name else part)]
    if isinstance(part, pd.DataFrame):
        return [part.index, {str(key): column.to_numpy() for key, column in part.items()}]
    if isinstance(part, pd.Series):
        return [part.index, part.to_numpy()]
    if isinstance(part, pd.Index):
        return ["\0".join(map(str, part.get_level_values(i))) for i in range(part.nlevels)]
    if isinstance(part, np.ndarray) and part.dtype.kind not in "biuf":
        return "\0".join(map(str, part.ravel()))
    return list(part) if isinstance(part, range) else part


def _field_values(part: Any) -> list[Any]:
    """Of a dataclass or named tuple: the pinned fields, then those others that are not default."""
    pinned = _PINNED_FIELDS.get(type(part).__name__, "").split()
    values = {name: getattr(part, name) for name in pinned}
    further = {
        name: value
        for name, default in _defaults(part).items()
        if name not in pinned and not _is_default(value := getattr(part, name), default)
    }
    listed = [v for name, v in values.items() if v is not None or name == _COUNTS_AS_NONE]
    return [*listed, further] if further else listed


def _defaults(part: Any) -> dict[str, Any]:
    """By field, with None for those that have none."""
    if not is_dataclass(part):
        return dict.fromkeys(part._fields) | part._field_defaults
    return {
        field.name: field.default_factory()
        if field.default_factory is not MISSING
        else (None if field.default is MISSING else field.default)
        for field in fields(part)
    }


def _is_default(value: Any, default: Any) -> bool:
    if value is None or default is None:
        return value is default
    if isinstance(value, np.ndarray) and np.size(default) == 1:
        return bool((value == np.asarray(default).item()).all())
    return fingerprint(value) == fingerprint(default)
