"""Give freed memory back to the system before a large solve."""

from __future__ import annotations

import ctypes
import sys


def trim_heap() -> None:
    """glibc keeps what NumPy has freed, and a solver in another thread cannot reuse it."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
