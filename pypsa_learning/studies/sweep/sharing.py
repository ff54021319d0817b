"""Which cases of a sweep start from the plans and cuts of which others.

That follows from their order alone, so that no result depends on which worker was faster.
"""

from __future__ import annotations

import base64
import logging

from pypsa_learning.methods.warm_start import WarmStart

logger = logging.getLogger(__name__)

MOST_DONORS = 16
MOST_BYTES_SAVED = 16_000_000


class Sharing:
    """A case starts from the first half of those before it in `order`, its donors."""

    def __init__(self, cases: int, workers: int, wanted: bool) -> None:
        self.order = _spread(cases) if wanted else list(range(cases))
        # No worker waits at the start, and one worker gets what two do.
        self._unaided = max(workers, 2) if wanted else cases
        self._place = {case: place for place, case in enumerate(self.order)}
        self._donors = self.order[: self._donor_count(self.order[-1])]
        self._found: dict[int, WarmStart] = {}
        self._merged = 0, WarmStart()

    def is_donor(self, case: int) -> bool:
        return self._place[case] < len(self._donors)

    def is_ready(self, case: int) -> bool:
        return all(donor in self._found for donor in self._donors[: self._donor_count(case)])

    def memory_for(self, case: int) -> WarmStart:
        count = self._donor_count(case)
        if count != self._merged[0]:
            self._merged = (
                count,
                WarmStart.merged(self._found[donor] for donor in self._donors[:count]),
            )
        return self._merged[1]

    def finish(self, case: int, found: WarmStart | None) -> None:
        if self.is_donor(case):
            self._found[case] = found or WarmStart()

    def _donor_count(self, case: int) -> int:
        place = self._place[case]
        return 0 if place < self._unaided else min(place // 2 + 1, MOST_DONORS)


def as_text(memory: WarmStart) -> str:
    """For a saved case. Too large a memory is left out, which only costs a resumed sweep time."""
    data = memory.to_bytes()
    return base64.b64encode(data).decode() if len(data) <= MOST_BYTES_SAVED else ""


def from_text(text: str) -> WarmStart:
    try:
        return WarmStart.from_bytes(base64.b64decode(text)) if text else WarmStart()
    except ValueError as error:
        logger.warning("A saved case passes nothing on to the others: %s.", error)
        return WarmStart()


def _spread(cases: int) -> list[int]:
    """By multiples of the golden ratio, so that the first few lie all over a grid."""
    return sorted(range(cases), key=lambda case: case * 0.6180339887498949 % 1)
