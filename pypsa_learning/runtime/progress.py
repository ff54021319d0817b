"""One line that follows a long solve on a terminal or in a notebook, or else lines in the log."""

from __future__ import annotations

import logging
import math
import sys
import threading
from types import TracebackType

from tqdm import tqdm

from pypsa_learning.methods.search import Search

logger = logging.getLogger(__name__)

SECONDS_BEFORE_SHOWING = 2.0
SECONDS_BETWEEN_LINES = 30.0


def is_interactive() -> bool:
    """Whether someone is likely to be watching."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class Progress:
    """Redraws from its own thread, as one LP can keep the solver busy for minutes."""

    def __init__(self) -> None:
        self._text, self._logged_solves, self._logged_at = "first solve", 0, 0.0
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._draw, daemon=True)

    def follow(self, search: Search) -> None:
        reported, proof = search.reported, "no bound yet"
        if math.isfinite(reported.lower_bound):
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

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._done.set()
        if self._thread.is_alive():
            self._thread.join()

    def _draw(self) -> None:
        layout = "Learning: {desc} [{elapsed}]"
        with tqdm(bar_format=layout, leave=False, delay=SECONDS_BEFORE_SHOWING, miniters=0) as line:
            while not self._done.wait(0.25):
                line.set_description_str(self._text, refresh=False)
                line.update(0)
