"""The course of a sweep: which cases are taken from its folder, and which go to the workers.

Which cases of a sweep start from the plans and cuts of which others.

That follows from their order alone, so that no result depends on which worker was faster.
"""

from __future__ import annotations

import base64
import logging
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial

from tqdm import tqdm

from pypsa_learning.methods.search import WarmStart
from pypsa_learning.runtime import is_interactive
from pypsa_learning.studies.sweep.cases import Case
from pypsa_learning.studies.sweep.job import Job, Plan, Record
from pypsa_learning.studies.sweep.store import CaseStore
from pypsa_learning.studies.sweep.workers import Call, Workers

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


class Schedule:
    def __init__(
        self,
        job: Job,
        cases: list[Case],
        workers: Workers,
        store: CaseStore | None,
        sharing: Sharing,
        keep_plans: bool,
    ) -> None:
        self.job, self.cases = job, cases
        self.records: list[Record] = [{} for _ in cases]
        self._workers, self._store, self._keep_plans = workers, store, keep_plans
        self._sharing = sharing

    def solve_all(self) -> None:
        saved, pending, sharing = self._saved(), [], self._sharing
        for i in sharing.order:
            if "" in saved[i]:
                self._resume(i, saved[i][""])
            else:
                pending.append(i)

        def call(i: int) -> Call:
            memory, donor = sharing.memory_for(i), sharing.is_donor(i)
            return partial(self.job, self.cases[i], list(saved[i]), memory=memory, donor=donor)

        outdated = 0
        for i, record in self._counted(self._finished(pending, call), len(pending)):
            if "saved_as" in record:
                self._resume(i, saved[i][record.pop("saved_as")] | record)
            else:
                outdated += bool(saved[i])
                sharing.finish(i, record.get("memory"))
                if "memory" in record:
                    record["memory"] = as_text(record["memory"]) if self._store else ""
                self.keep(i, record)
        if outdated:
            logger.warning(
                "extra_functionality no longer makes the model that %d cases were saved with, "
                "so they were solved again.",
                outdated,
            )

    def solve_again(self, starts: dict[int, Plan]) -> dict[int, Record]:
        """These cases, each from a plan."""

        def call(i: int) -> Call:
            memory = self._sharing.memory_for(i)
            return partial(self.job, self.cases[i], start=starts[i], memory=memory)

        return dict(self._finished(sorted(starts), call))

    def keep(self, i: int, record: Record) -> None:
        if "error" in record:
            logger.warning("Case %d, %s, failed. %s", i, self.cases[i], record["error"])
        elif self._store:
            self._store.save(i, record)
        self.records[i] = self._slimmed(i, record)

    def _resume(self, i: int, record: Record) -> None:
        self.records[i] = record
        self._sharing.finish(i, from_text(record.get("memory", "")))

    def _finished(
        self, cases: list[int], call: Callable[[int], Call]
    ) -> Iterator[tuple[int, Record]]:
        waiting = deque(cases)
        for _ in cases:
            while waiting and self._workers.has_room() and self._sharing.is_ready(waiting[0]):
                case = waiting.popleft()
                self._workers.submit(case, call(case))
            yield self._workers.next_finished()

    def _counted(
        self, finished: Iterator[tuple[int, Record]], pending: int
    ) -> Iterator[tuple[int, Record]]:
        """With a bar on a terminal, and a line in the log off one."""
        total = len(self.cases)
        if is_interactive():
            yield from tqdm(finished, "Sweep", total, unit="case", initial=total - pending)
            return
        for done, outcome in enumerate(finished, total - pending + 1):
            yield outcome
            logger.info("Sweep: %d of %d cases are done.", done, total)

    def _saved(self) -> list[dict[str, Record]]:
        """For each case, its usable records by their additions, which are "" if there are none."""
        if self._store is None:
            return [{} for _ in self.cases]
        needed = ("output" if self.job.with_output else "capacity") if self._keep_plans else None
        saved = [
            {key: self._slimmed(i, record) for key, record in self._store.load(i, needed).items()}
            for i in range(len(self.cases))
        ]
        self._store.explain()
        return saved

    def _slimmed(self, i: int, record: Record) -> Record:
        """Without the large parts that this sweep has no use for."""
        wanted = {"plan": self._keep_plans, "memory": self._sharing.is_donor(i)}
        return {key: part for key, part in record.items() if wanted.get(key, True)}
