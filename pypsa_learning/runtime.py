"""Around a running solve: the signals that end it, and the line that shows its progress.

Ctrl-C and SIGTERM end a search, and never lose its plan. Progress is one line on a terminal or in a
notebook, and elsewhere a line in the log now and then.
"""

from __future__ import annotations

import logging
import math
import multiprocessing
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from pypsa_learning.methods.search import Search

logger = logging.getLogger(__name__)


SECONDS_BEFORE_SHOWING = 2.0
SECONDS_BETWEEN_LINES = 30.0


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


def is_interactive() -> bool:
    """Whether someone is likely to be watching."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class Progress:
    """Shows the cost and the gap. It has its own thread, as one LP can take minutes."""

    def __init__(self) -> None:
        self._text, self._logged_solves, self._logged_at = "first solve", 0, 0.0
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._draw, daemon=True)

    def follow(self, search: Search) -> None:
        """Show where a search stands. Pass this to `Search.watch`."""
        reported, proof = search.reported, "no gap is known yet"
        if math.isfinite(reported.lower_bound) and search.gap < 1:
            proof = f"gap {math.ceil(round(search.gap * 1e4, 6)) / 100:.2f}%"
        text = f"iteration {search.solves}, cost {reported.objective:.6g}, {proof}"
        new_lp = search.profile.marks_each_lp and search.solves > self._logged_solves
        self._logged_solves = search.solves
        self.show(text, search.clock.elapsed, new_lp)

    def show(self, text: str, seconds: float, is_milestone: bool) -> None:
        """Where nobody watches, the log gets each milestone, and a line now and then."""
        self._text = text
        is_due = is_milestone or seconds > self._logged_at + SECONDS_BETWEEN_LINES
        if is_due and not is_interactive():
            self._logged_at = seconds
            logger.info("Learning after %.0f s: %s.", seconds, text)

    def __enter__(self) -> Progress:
        if is_interactive():
            self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        if self._thread.is_alive():
            self._thread.join()

    def _draw(self) -> None:
        layout = "Learning: {desc} [{elapsed}]"
        with tqdm(bar_format=layout, leave=False, delay=SECONDS_BEFORE_SHOWING, miniters=0) as line:
            while not self._done.wait(0.25):
                line.set_description_str(self._text, refresh=False)
                line.update(0)
