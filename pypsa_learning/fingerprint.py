"""A digest of all that decides a result, by which saved work is recognised."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from scipy import sparse


def fingerprint(*parts: Any) -> str:
    """Of numbers and arrays, in any nesting of sequences, mappings and dataclasses."""
    digest = hashlib.sha256()
    for array in _arrays(parts):
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def _arrays(part: Any) -> Iterator[np.ndarray]:
    if is_dataclass(part):
        part = [getattr(part, item.name) for item in fields(part)]
    elif sparse.issparse(part):
        part = [part.data, part.indices.astype(np.int64), part.indptr.astype(np.int64)]
    elif isinstance(part, dict):
        part = list(part.items())
    if isinstance(part, list | tuple):
        yield np.array([len(part)])
        for item in part:
            yield from _arrays(item)
    else:
        yield np.atleast_1d(np.asarray([] if part is None else part, dtype=float))
