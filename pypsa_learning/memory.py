"""Hand freed memory back to the system."""

import ctypes
import gc
import sys


def release_memory() -> None:
    """A network and its model refer to each other, as a solver and its callbacks do, and linger."""
    gc.collect()
    trim_heap()


def trim_heap() -> None:
    """glibc keeps what NumPy has freed from a solver in another thread, and the other way round."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
