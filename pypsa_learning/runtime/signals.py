"""Ctrl-C and SIGTERM end a search, and never lose its plan."""

from __future__ import annotations

import logging
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

logger = logging.getLogger(__name__)


@contextmanager
def sigterm_as_ctrl_c() -> Iterator[None]:
    """A cluster's scheduler ends a job with SIGTERM. A handler of the user's own is left alone."""
    unhandled = signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    with handled_by([signal.SIGTERM] * unhandled, signal.default_int_handler):
        yield


@contextmanager
def signals_deferred() -> Iterator[None]:
    """For the moments in which a finished plan is handed to the network."""

    def note(*_: Any) -> None:
        logger.warning("The search has ended already, and its plan is being kept.")

    with handled_by([signal.SIGINT, signal.SIGTERM], note):
        yield


@contextmanager
def handled_by(signals: Iterable[signal.Signals], handler: Callable[..., Any]) -> Iterator[None]:
    in_main_thread = threading.current_thread() is threading.main_thread()
    # A handler that was not set from Python could not be put back, and an ignored signal stays so.
    now = {s: signal.getsignal(s) for s in signals if in_main_thread}
    before = {s: old for s, old in now.items() if old not in (None, signal.SIG_IGN)}
    try:
        for number in before:
            signal.signal(number, handler)
        yield
    finally:
        for number, old in before.items():
            signal.signal(number, old)
