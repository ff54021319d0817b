"""Ctrl-C and SIGTERM end a search, and never lose its plan."""

from __future__ import annotations

import logging
import multiprocessing
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

logger = logging.getLogger(__name__)


class Signals:
    """Within the block, SIGTERM raises KeyboardInterrupt as Ctrl-C does.

    That is how a cluster's scheduler ends a job. A handler of the user's own is called in its
    place, and in a worker process SIGTERM still kills: whoever sends it is waiting for that.
    """

    def __init__(self, once: bool = False) -> None:
        """With `once`, all signals after the first are held, and leave the winding up alone."""
        self._once = once
        self.heard = False
        """Whether one came, even if it was held back or its exception was caught."""
        self._holding = False
        self._before: dict[int, Any] = {}

    def __enter__(self) -> Signals:
        in_main_thread = threading.current_thread() is threading.main_thread()
        in_worker = multiprocessing.parent_process() is not None
        for number in (signal.SIGINT, signal.SIGTERM) if in_main_thread else ():
            # A handler that was not set from Python could not be put back.
            before = signal.getsignal(number)
            if callable(before) or (before == signal.SIG_DFL and not in_worker):
                self._before[number] = before
                signal.signal(number, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        for number, before in self._before.items():
            signal.signal(number, before)

    def hold(self) -> None:
        """From now on, only note them: a finished plan is being handed to the network."""
        self._holding = True

    @contextmanager
    def released(self) -> Iterator[None]:
        """For work that may be cut short, though they are held."""
        before, self._holding = self._holding, False
        try:
            yield
        finally:
            self._holding = before

    def _handle(self, number: int, frame: Any) -> None:
        before = self._before[number]
        try:
            (before if callable(before) else signal.default_int_handler)(number, frame)
        except KeyboardInterrupt:
            self.heard = True
            if not self._holding:
                self._holding = self._once
                raise
            logger.warning("The search has ended already, and its plan is being kept.")
