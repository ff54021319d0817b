"""Ctrl-C and SIGTERM, which is how a cluster's scheduler ends a job."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager


def one_interrupt() -> AbstractContextManager[None]:
    """The first signal raises KeyboardInterrupt, and later ones leave the winding up alone.

    A job often gets two: one from the scheduler, and one that a wrapper passes on.
    """
    interrupted = False

    def interrupt(*_: object) -> None:
        nonlocal interrupted
        if not interrupted:
            interrupted = True
            raise KeyboardInterrupt

    return _handled_by(interrupt)


def no_interrupt() -> AbstractContextManager[None]:
    """For the writing of results, after which the command ends anyway."""
    return _handled_by(lambda *_: None)


@contextmanager
def _handled_by(handler: Callable[..., None]) -> Iterator[None]:
    numbers = (signal.SIGINT, signal.SIGTERM)
    in_main_thread = threading.current_thread() is threading.main_thread()
    # A shell makes its background jobs ignore Ctrl-C, which must stay so.
    before = {
        number: signal.signal(number, handler)
        for number in numbers
        if in_main_thread and signal.getsignal(number) not in (signal.SIG_IGN, None)
    }
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)
