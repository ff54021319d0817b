"""The arguments of `n.optimize`, as a study passes them on to its solves."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any


def with_options(arguments: dict[str, Any], **options: Any) -> dict[str, Any]:
    """These learning options in place of the given ones. A faulty `learning` is left to fail."""
    given = arguments.get("learning")
    if given is None or given is True:
        given = {}
    return arguments | {"learning": {**given, **options} if isinstance(given, Mapping) else given}
